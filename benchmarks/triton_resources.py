"""Compiles the Triton kernels ahead of time, with no GPU, and tabulates what each needs.

Exits with 1 if a default configuration spills inside a loop, lacks tensor-core instructions in a
tensor-core precision, or needs more shared memory than the architecture has.
"""

import argparse
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple
from unittest import mock

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource, make_backend
from triton.runtime.jit import create_function_from_signature

from mscn_fast.kernels import launch, tuning
from mscn_fast.ops.operands import Operands

SHARED_BYTES = {80: 99 << 10, 90: 227 << 10, 100: 227 << 10}  # sm_80 stands for sm_86 and sm_89 too, which have less
PRECISIONS = ("fp32", "tf32", "bf16", "fp16")
# name, order, wanted slots: the launches of decoding, encoding and a meta-step
PASSES = (("decode", 0, ()), ("gradient", 1, (3,)), ("weights", 1, (1, 2, 3, 4, 5)), ("curvature", 2, (1, 2, 3, 4, 5)))


class Row(NamedTuple):
    kernel: str
    purpose: str
    width: int
    precision: str
    arch: int
    blocks: str
    default: bool
    registers: int
    spills_in_loops: int
    shared_bytes: int
    tensor_ops: int

    def faults(self) -> list[str]:
        checks = {
            "spills": self.spills_in_loops,
            "too much shared memory": self.shared_bytes > SHARED_BYTES[self.arch],
            "no tensor cores": self.precision != "fp32" and not self.tensor_ops,
        }
        return [fault for fault, found in checks.items() if found and self.default]


def recorded_launches(
    width: int, order: int, wanted: tuple[int, ...], precision: str
) -> list[tuple[Any, Any, dict[str, Any]]]:
    """What the real launcher would run for a network of this width."""
    shapes = [
        (1, 1024, 2),
        (1, width, 2),
        (1, 2, width, width),
        (2, 3, width),
        (1, 3, width),
        (2, 3),
        (2, 1024, 3),
        (2,),
    ]
    operands = Operands(*(torch.empty(shape) for shape in shapes))
    operands = operands if order else operands._replace(top=None, loss_weight=None)
    directions = [operands.offsets if order == 2 and slot == 3 else None for slot in range(8)]
    gradients = operands.new_gradients([slot in wanted for slot in range(8)])
    with mock.patch.object(tuning, "launch") as recorder:
        launch.run(order, operands, directions, gradients, None if order else operands.new_result(), 30.0, precision)
    return [(call.args[0], call.args[2], call.kwargs) for call in recorder.call_args_list]


def compile_for(kernel: Any, choice: tuning.Choice, arguments: dict[str, Any], arch: int) -> Any:
    """The arguments go through Triton's own binder, so they are specialised exactly as at a launch."""
    target, arguments = GPUTarget("cuda", arch, 32), arguments | choice.options()
    backend = make_backend(target)
    bound = create_function_from_signature(kernel.signature, kernel.params, backend)(**arguments)
    options, *source = kernel._pack_args(backend, arguments, *bound)
    return triton.compile(ASTSource(kernel, *source), target, vars(options))


def inspect(cubin: bytes) -> tuple[int, int, int]:
    """Registers, local-memory loads and stores inside any loop, and tensor-core instructions."""
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(cubin)
        file.flush()
        command = [triton.knobs.nvidia.cuobjdump.path, "--dump-resource-usage", "--dump-sass", file.name]
        text = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    code = [(int(address, 16), line) for address, line in re.findall(r"/\*([0-9a-f]{4,})\*/\s+([^;]+);", text)]
    jumps = [
        (int(target[1], 16), address)
        for address, line in code
        if (target := re.search(r"\bBRA\b.*0x([0-9a-f]+)", line))
    ]
    spills = [address for address, line in code if re.search(r"\b(LDL|STL)\b", line)]
    in_loops = sum(any(start <= address <= end for start, end in jumps) for address in spills)
    return (
        int(re.findall(r"REG:(\d+)", text)[0]),
        in_loops,
        sum(bool(re.search(r"\b(HMMA|HGMMA|UTC\w*MMA)\b", line)) for _, line in code),
    )


def rows_for(case: tuple[int, str, int, tuple[str, int, tuple[int, ...]], bool]) -> list[Row]:
    width, precision, arch, (purpose, order, wanted), every_choice = case
    rows = []
    for kernel, choices, arguments in recorded_launches(width, order, wanted, precision):
        for choice in choices if every_choice else choices[:1]:
            compiled = compile_for(kernel, choice, arguments, arch)
            registers, spills, tensor_ops = inspect(compiled.asm["cubin"])
            name = kernel.__name__.removesuffix("_kernel") + (
                " {INPUTS}>{OUTPUTS}".format(**arguments) if "INPUTS" in arguments else ""
            )
            blocks = "x".join(str(size) for _, size in choice.blocks) + f"/{choice.warps}"
            rows.append(
                Row(
                    name,
                    purpose,
                    width,
                    precision,
                    arch,
                    blocks,
                    choice is choices[0],
                    registers,
                    spills,
                    compiled.metadata.shared,
                    tensor_ops,
                )
            )
    return list(dict.fromkeys(rows))


def table(options: argparse.Namespace) -> Iterator[Row]:
    cases = [
        (width, precision, arch, one_pass, options.every_choice)
        for width in options.widths
        for precision in options.precisions
        for arch in options.archs
        for one_pass in PASSES
        if one_pass[0] in options.passes
    ]
    with ProcessPoolExecutor(options.jobs) as pool:
        for rows in pool.map(rows_for, cases):
            yield from rows


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--widths", type=int, nargs="+", default=[64, 128, 512])
    parser.add_argument("--precisions", nargs="+", default=PRECISIONS, choices=PRECISIONS)
    parser.add_argument("--archs", type=int, nargs="+", default=list(SHARED_BYTES), choices=list(SHARED_BYTES))
    parser.add_argument(
        "--passes", nargs="+", default=["decode", "gradient", "curvature"], choices=[p[0] for p in PASSES]
    )
    parser.add_argument("--every-choice", action="store_true", help="the autotuner's other configurations too")
    parser.add_argument("--jobs", type=int)
    faulty = False
    print(",".join([*Row._fields, "faults"]))
    for row in table(parser.parse_args()):
        print(",".join([*map(str, row), " and ".join(row.faults())]), flush=True)
        faulty |= bool(row.faults())
    return int(faulty)


if __name__ == "__main__":
    sys.exit(main())
