"""The stage `kernels`: each pass of a network in each of its tilings, against float64."""

import functools
import os
from collections.abc import Iterator
from unittest import mock

import triton
from gpu_cases import Sizes

from mscn_fast.core.activations import of_layers
from mscn_fast.core.operands import (
    COORDS,
    COTANGENT,
    CURVATURE,
    FORWARD,
    GRADIENT,
    HEAD_BIAS,
    WEIGHTS,
    Operands,
    Request,
    jet_entries,
)
from mscn_fast.kernels import tuning
from mscn_fast.kernels.plan import Launch
from mscn_fast.kernels.problem import Problem
from mscn_fast.kernels.schedule import make_schedule
from mscn_fast.kernels.tiling import LAST_RESORT, Tiling
from mscn_fast.ops.backends import self_check
from mscn_fast.ops.backends.self_check import Shapes
from report.plan import NETWORKS, Check, Network, Result
from report.worker import Setting

# Signals, points, and how often those points are repeated.
_AWKWARD, _FULL = [(1, 7, 1), (3, 261, 1)], (32, 509, 33)
_REHEARSED_AWKWARD, _REHEARSED_FULL = [(1, 7, 1)], (1, 23, 3)


def _request_and_shapes(
    network: Network, precision: str, order: int, is_jet: bool
) -> tuple[Request, tuple[Shapes, Shapes]]:
    """With every direction and every gradient that the pass has, for one signal of one point."""
    inputs, width, depth, channels, all_own = network[:5]
    own, has_targets = (1,) * all_own, bool(channels) and not all_own and not is_jet
    outputs = channels * jet_entries(inputs) if is_jet else channels or width
    values = Operands(
        coords=(*own, 1, inputs),
        shifts=(1, depth, width),
        scales=(1, depth, width) if all_own else None,
        head=(*own, channels, width) if channels else None,
        head_bias=(*own, channels) if channels else None,
        targets=(1, 1, channels) if has_targets else None,
        cotangent=None if order == FORWARD else (1,) if has_targets else (1, 1, outputs),
        weights=[(*own, width, width if layer else inputs) for layer in range(depth)],
        biases=[(*own, width)] * depth,
    ).flat()
    moving = [slot for slot, shape in enumerate(values) if shape and slot != COTANGENT and slot < WEIGHTS + depth]
    by_signal = {COORDS: (1, 1, inputs), HEAD_BIAS: (1, channels)}
    directions = tuple(by_signal.get(slot, shape) if slot in moving else None for slot, shape in enumerate(values))
    wanted = [[], moving, sorted([*moving, COTANGENT])][order]
    each = of_layers(network.activations or "sine", depth)
    request = Request(order, tuple(wanted), 30.0, precision, "triton", False, activations=each, is_jet=is_jet)
    return self_check.mild(request), (values, directions if order == CURVATURE else ())


def requests_and_shapes(network: Network, precision: str) -> list[tuple[Request, tuple[Shapes, Shapes]]]:
    kinds = [(order, False) for order in range(3)] + [(FORWARD, True), (GRADIENT, True)] * network.has_jet
    return [_request_and_shapes(network, precision, *kind) for kind in kinds]


def tilings_of(network: Network, problem: Problem) -> list[Tiling]:
    return problem.tilings() + [LAST_RESORT] * network.last_resort


def launches_of(problem: Problem, tiling: Tiling) -> list[Launch]:
    return make_schedule(problem, tiling, 1).chunks[0][2]


def _verdict(
    setting: Setting, request: Request, shapes: tuple[Shapes, Shapes], tiling: Tiling, size: tuple[int, int, int]
) -> self_check.Verdict:
    def plan_for(*large: Shapes) -> tuning.Plan:
        return tuning.plan_for(Problem.of(request, *large), tiling, setting.device)

    return self_check.check(request, self_check.resized(*shapes, *size[:2]), size[2], setting.device, plan_for)


def _full_size(setting: Setting) -> tuple[int, int, int]:
    signals, points, repeats = _FULL
    smaller = Sizes().activations // setting.sizes.activations
    return _REHEARSED_FULL if setting.is_small else (signals, points, repeats // smaller | 1)


def _against_float64(setting: Setting, request: Request, shapes: tuple[Shapes, Shapes], tiling: Tiling) -> Result:
    sizes = [*(_REHEARSED_AWKWARD if setting.rehearses else _AWKWARD), _full_size(setting)]
    try:
        verdicts = [_verdict(setting, request, shapes, tiling, size) for size in sizes]
    except triton.OutOfResources as error:
        return Result(note=f"it does not fit this GPU's {error.name}, so the tuner leaves it out")
    faults = (f"at {n} x {p * r} points, {x.fault}" for (n, p, r), x in zip(sizes, verdicts, strict=True) if x.fault)
    figures = {"awkward sizes": max(verdict.error for verdict in verdicts[:-1]), "full size": verdicts[-1].error}
    return Result(figures | {"allowed": self_check.TOLERANCE[request.precision]}, fault=next(faults, None))


def _against_mma(setting: Setting, request: Request, shapes: tuple[Shapes, Shapes], tiling: Tiling) -> Result:
    """Both instructions round the same factors, so a wrong `wgmma` shows even where it stays within the tolerance."""
    launches = launches_of(Problem.of(request, *shapes), tiling)

    def error_with(switch: str) -> float:
        with mock.patch.dict(os.environ, DISABLE_MMA_V3=switch):
            if not setting.rehearses:
                for launch in launches:
                    launch.kernel.device_caches.clear()  # unlike the one on disk, this cache ignores the switch
                uses_wgmma = any("wgmma" in launch.compile().asm["ptx"] for launch in launches)
                assert not (uses_wgmma and switch == "1"), "this Triton ignores DISABLE_MMA_V3"
            return _verdict(setting, request, shapes, tiling, _full_size(setting)).error

    older, newer = error_with("1"), error_with("0")
    fault = None if newer <= 2 * older + 1e-5 else "wgmma is further from float64 than mma is"
    return Result({"full size": newer, "with DISABLE_MMA_V3=1": older}, fault=fault)


def checks(setting: Setting, name: str, precision: str) -> Iterator[Check]:
    network, comparisons = NETWORKS[name], []
    rehearsed = slice(None, None, 2) if precision == "bf16" else slice(1)  # the interpreter is slow
    for request, shapes in requests_and_shapes(network, precision):
        pass_name = self_check.name_of(request)
        tilings = tilings_of(network, Problem.of(request, *shapes))
        cases = [(request, tiling) for tiling in (tilings[rehearsed] if setting.rehearses else tilings)]
        has_fp16 = precision == "tf32" and not (setting.rehearses and request.order)
        for own, tiling in cases + [(request._replace(precision="fp16"), tilings[0])] * has_fp16:
            case = f"{name} {own.precision} {pass_name}, tiling {'/'.join(map(str, tiling))}"
            yield case, functools.partial(_against_float64, setting, own, shapes, tiling)
        compare = functools.partial(_against_mma, setting, request, shapes, tilings[0])
        comparisons.append((f"{name} {precision} {pass_name}, wgmma against mma", compare))
    if setting.arch == 90 and precision != "fp32" and not (network.all_own or network.channels == 0):
        yield from comparisons[:1] if setting.is_small else comparisons
