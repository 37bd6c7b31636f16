"""A model, not a measurement: the time of each pass on an A100 and an H100, beside eager and compiled PyTorch.

It needs no GPU. It compiles the kernels that a call would launch, counts each pipe's work in their
machine code, and takes the busiest. docs/gpu.md says what is counted. Trust it to a factor of two.
"""

import argparse
import itertools
import os
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

os.environ.pop("TRITON_INTERPRET", None)

import torch
from modelled import codec, ours, pytorch
from modelled.gpus import GPUS

from mscn_fast.core.operands import CURVATURE, FORWARD, HEAD, HEAD_BIAS, SHIFTS, WEIGHTS, Operands, Request
from mscn_fast.kernels.problem import Problem
from mscn_fast.ops.network import reference

PASSES = ("decode", "gradient", "curvature")
SIGNALS, POINTS, INPUTS, CHANNELS, OMEGA0 = 32, 128 * 128, 2, 3, 30.0


class Case(NamedTuple):
    """The passes of a meta-step: outputs, the gradient by the shifts, and that gradient's own by all parameters."""

    arch: int
    precision: str
    width: int
    order: int

    @property
    def depth(self) -> int:
        return 6 if self.width <= 128 else 9

    def shapes(self) -> Operands[Any]:
        width, depth = self.width, self.depth
        return Operands(
            coords=(POINTS, INPUTS),
            shifts=(SIGNALS, depth, width),
            scales=None,
            head=(CHANNELS, width),
            head_bias=(CHANNELS,),
            targets=None if self.order == FORWARD else (SIGNALS, POINTS, CHANNELS),
            cotangent=None,
            weights=[(width, INPUTS)] + [(width, width)] * (depth - 1),
            biases=[(width,)] * depth,
        )

    def problem(self) -> Problem:
        values = self.shapes().flat()
        wanted = [(), (SHIFTS,), (SHIFTS, HEAD, HEAD_BIAS, *range(WEIGHTS, WEIGHTS + self.depth))][self.order]
        directions = [shape if slot == SHIFTS else None for slot, shape in enumerate(values)]
        request = Request(self.order, wanted, OMEGA0, self.precision, "triton", False)
        return Problem.of(request, values, directions if self.order == CURVATURE else ())

    def reference_graph(self) -> torch.fx.Graph:
        lowered = torch.bfloat16 if self.precision == "bf16" else None

        def run(coords: Any, targets: Any, direction: Any, *parameters: Any) -> Any:
            shifts, *layers = (tensor.requires_grad_(self.order == CURVATURE) for tensor in parameters)
            network = layers[: self.depth + 1], layers[self.depth + 1 :], shifts, OMEGA0, lowered
            if self.order == FORWARD:
                return reference.siren(coords, *network)
            gradient = reference.siren_mse_grad(coords, targets, *network)
            return torch.autograd.grad(gradient, parameters, direction) if self.order == CURVATURE else gradient

        x = self.shapes()
        layers = [*x.weights, x.head, *x.biases, x.head_bias]
        return pytorch.trace(run, [x.coords, (SIGNALS, POINTS, CHANNELS), x.shifts, x.shifts, *layers])

    def check_count(self, costs: list[ours.Cost]) -> None:
        """A loop that was counted too rarely or too often would show in the number of multiply-adds."""
        needed = SIGNALS * POINTS * (self.depth - 1) * self.width**2 * (1, 2, 6)[self.order]
        pipes = ("fp32",) if self.precision == "fp32" else ("mma", "wgmma")
        counted = sum(cost.work[pipe] for cost in costs for pipe in pipes) / (2 if self.precision == "tf32" else 1)
        if not needed <= counted <= needed * (1.15 + (64 if self.precision == "fp32" else 16) / self.width):
            raise RuntimeError(f"{self}: the count has {counted / needed:.2f} times the hidden layers' products")


def row(case: Case) -> list[str]:
    gpu, graph, costs = GPUS[case.arch], case.reference_graph(), ours.costs(case.problem(), case.arch)
    case.check_count(costs)
    eager, compiled = (cost(graph, gpu, case.precision) for cost in (pytorch.eager_seconds, pytorch.compiled_seconds))
    total, by_kernel = sum(cost.seconds for cost in costs), Counter[tuple[str, str, int]]()
    for cost in costs:
        by_kernel[cost.kernel, cost.bound, cost.registers] += cost.seconds
    main = next(cost for cost in costs if (cost.kernel, cost.bound, cost.registers) == by_kernel.most_common()[0][0])
    work = sum((cost.work for cost in costs), Counter())
    products = "wgmma" if work["wgmma"] > 10 * work["mma"] else "mma" if work["mma"] else "fma"
    times = (f"{seconds * 1e3:.2f}" for seconds in (eager, compiled, total))
    facts = f"{compiled / total:.1f}x", main.bound, products, main.registers, main.warps
    spills = f"{100 * work['spills'] * 32 / work['issues']:.1f}%"
    return [
        gpu.name,
        case.precision,
        f"{case.width}x{case.depth}",
        PASSES[case.order],
        *times,
        *map(str, facts),
        spills,
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--width", type=int, nargs="+", default=[32, 64, 128, 256, 512])
    parser.add_argument("--precision", nargs="+", default=["bf16", "tf32"], choices=["bf16", "tf32", "fp32"])
    parser.add_argument("--arch", type=lambda text: int(text.removeprefix("sm_")), nargs="+", choices=list(GPUS))
    parser.add_argument("--codec", action="store_true", help="the photo codec's pictures a second instead")
    parser.add_argument("--photos", type=int, default=codec.PHOTOS, help="on which the host is timed; 85 need 14 GB")
    options = parser.parse_args()
    if options.codec:
        with ProcessPoolExecutor(1) as pool:
            return codec.print_table(pool.submit(codec.measure, options.photos).result(), options.arch or list(GPUS))
    cases = itertools.product(options.arch or GPUS, options.precision, options.width, range(len(PASSES)))
    print(f"Modelled, not measured: milliseconds for {SIGNALS} signals of {POINTS:,} points.\n")
    headings = ["GPU", "Precision", "Network", "Pass", "Eager", "Compiled", "Ours", "Against compiled", "Bound by"]
    headings += ["Products", "Registers", "Warps", "Spills"]
    print(f"| {' | '.join(headings)} |\n{'|---' * len(headings)}|")
    with ProcessPoolExecutor() as pool:
        for cells in pool.map(row, itertools.starmap(Case, cases)):
            print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
