"""Compares a pass with plain PyTorch in float64, on a random network of the caller's sizes.

A race shows only where programs queue for a multiprocessor, and float64 at that size would cost too much. So the
points of a small call are repeated until it is large, and the right result follows from that of the small one.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mscn_fast.core.activations import Activation
from mscn_fast.core.operands import (
    COORDS,
    COTANGENT,
    HEAD,
    HEAD_BIAS,
    SCALES,
    SHIFTS,
    TARGETS,
    Request,
    output_shapes,
    unflatten,
)
from mscn_fast.ops.network import formulas

Shapes = tuple[tuple[int, ...] | None, ...]
TOLERANCE = {"fp32": 1e-4, "tf32": 5e-3, "fp16": 5e-3, "bf16": 3e-2}  # RMS error over the reference's RMS
SIGNALS = 3
_MARGIN_ROWS = 128  # a tile's
_DRAWS = 3  # a sum of few numbers can cancel by chance, but a wrong kernel is wrong on every draw


class Verdict(NamedTuple):
    error: float  # of the worst output
    fault: str | None


def relative_error(actual: Tensor, expected: Tensor) -> float:
    expected = expected.detach().cpu().double()
    return float((actual.detach().cpu().double() - expected).norm() / expected.norm().clamp_min(1e-300))


def name_of(request: Request) -> str:
    return "jet's " * request.is_jet + ("forward", "gradient", "curvature")[request.order]


def mild(request: Request) -> Request:
    """A request for the same kernels, whose activations are not so steep that rounding looks like a fault."""
    return request._replace(activations=tuple(Activation(name, p and 0.75) for name, p in request.activations))


def resized(values: Sequence[Any], directions: Sequence[Any], signals: int, points: int) -> tuple[Shapes, Shapes]:
    """The same network, for so many signals of so many points."""
    first_bias = len(values) - len(unflatten(values).biases)

    def resize(slot: int, shape: Sequence[int]) -> tuple[int, ...]:
        if slot in (COORDS, TARGETS, COTANGENT) and len(shape) > 1:
            return (signals, points, shape[-1])[-len(shape) :]
        if slot in (SHIFTS, SCALES, COTANGENT):
            return (signals, *shape[1:])
        shared_axes = 1 if slot == HEAD_BIAS or slot >= first_bias else 2
        return (signals, *shape[1:]) if len(shape) > shared_axes else tuple(shape)

    def each(shapes: Sequence[Any]) -> Shapes:
        return tuple(None if shape is None else resize(slot, shape) for slot, shape in enumerate(shapes))

    return each(values), each(directions)


def _random_slots(shapes: Shapes, request: Request, generator: torch.Generator) -> list[Any]:
    """The layers' gain is below 1, so that depth does not amplify rounding. Angles reach about 30 radians.

    Other activations get inputs from about 1 to 2 in size, where none has a kink or is saturated.
    """
    are_sines = not request.activations
    per_radian, matrices = (
        1 / (abs(request.omega0) or 1),
        range(COTANGENT + 1, len(shapes) - len(unflatten(shapes).biases)),
    )

    def draw(slot: int, shape: tuple[int, ...]) -> Tensor:
        unit = torch.rand(shape, generator=generator, dtype=torch.float32, device="cpu") * 2 - 1
        if slot == HEAD or slot in matrices:
            return (
                unit * math.sqrt(4 / shape[-1]) * (1 if slot == HEAD else per_radian if are_sines else per_radian / 4)
            )
        if slot == SHIFTS or slot >= matrices.stop:
            return (15 * unit if are_sines else unit + unit.sign() if slot == SHIFTS else unit / 8) * per_radian
        if slot == SCALES:
            return 0.8 + 0.4 * unit
        return unit + 0.5 * (slot in (TARGETS, COTANGENT))

    return [None if shape is None else draw(slot, shape) for slot, shape in enumerate(shapes)]


class _Fenced:
    """Tensors with NaN in and around them. A stray read then spoils a result, and a stray write leaves a mark."""

    def __init__(self, device: torch.device) -> None:
        self._device, self._margins = device, list[Tensor]()

    def empty(self, shape: tuple[int, ...]) -> Tensor:
        margin, count = _MARGIN_ROWS * shape[-1], math.prod(shape)
        whole = torch.full((count + 2 * margin,), torch.nan, dtype=torch.float32, device=self._device)
        before, tensor, after = whole.split([margin, count, margin])
        self._margins += [before, after]
        return tensor.view(shape)

    def repeated(self, small: Tensor, shape: tuple[int, ...]) -> Tensor:
        tensor = self.empty(shape)
        _by_repeat(tensor, small).copy_(small)
        return tensor

    def is_intact(self) -> bool:
        bits = torch.cat(self._margins).view(torch.int32)  # a NaN that a GPU computes has other bits
        return bool((bits == bits[0]).all())


def _by_repeat(large: Tensor, small: Tensor) -> Tensor:
    """A view [repeats, *small.shape]."""
    if large.shape == small.shape:
        return large[None]
    return large.unflatten(-2, (-1, small.shape[-2])).movedim(-3, 0)


def _error(actual: Tensor, expected: Tensor | None, repeats: int, is_mean: bool) -> Tensor:
    """Of the worst repeat. `is_mean`: the objective is a mean over the points, and not their sum."""
    if expected is None:
        return actual.abs().max()
    right = (expected * (repeats if actual.shape == expected.shape else 1) / (repeats if is_mean else 1)).float()
    return (_by_repeat(actual, right) - right).flatten(1).norm(dim=1).max() / right.norm().clamp_min(1e-30)


def _try_once(
    request: Request,
    inputs: list[list[Any]],
    large: tuple[Shapes, Shapes],
    device: torch.device,
    run: Callable[[list[Tensor]], None],
) -> Verdict:
    values, directions = ([x if x is None else x.double() for x in group] for group in inputs)
    expected = formulas.evaluate(request, values, directions)
    fenced, operands = _Fenced(device), unflatten(large[0])
    slots = zip([*inputs[0], *inputs[1]], [*large[0], *large[1]], strict=True)
    given = [fenced.repeated(x, shape) for x, shape in slots if shape is not None]
    outputs, again = ([fenced.empty(shape) for shape in output_shapes(request, operands)] for _ in range(2))
    run(given + outputs)
    run(given + again)
    repeats, is_mean = operands.coords[-2] // inputs[0][COORDS].shape[-2], operands.targets is not None
    errors = [_error(actual, right, repeats, is_mean) for actual, right in zip(outputs, expected, strict=True)]
    error, allowed = float(torch.stack(errors).max()), TOLERANCE[request.precision]  # unlike max(), it keeps a NaN
    if not fenced.is_intact():
        return Verdict(error, "writes outside its tensors")
    if not math.isnan(error) and not all(map(torch.equal, outputs, again)):
        return Verdict(error, "gives other bits when it runs again")
    return Verdict(error, None if error <= allowed else f"is off by {error:.1e}, where {allowed:.0e} is allowed")


def check(
    request: Request,
    small: tuple[Shapes, Shapes],
    repeats: int,
    device: torch.device,
    plan_for: Callable[[Shapes, Shapes], Callable[[list[Tensor]], None]],
) -> Verdict:
    """For the shapes of a call's values and directions, with its points repeated. The random state is left alone."""
    generator, operands = torch.Generator().manual_seed(0), unflatten(small[0])
    large = resized(*small, operands.shifts[0], operands.coords[-2] * repeats)
    run = plan_for(*large)
    for _ in range(_DRAWS):
        drawn = [_random_slots(shapes, request, generator) if shapes else [] for shapes in small]
        inputs = [[x if x is None else x.to(device) for x in group] for group in drawn]
        error, fault = _try_once(request, inputs, large, device, run)
        if not error > TOLERANCE[request.precision]:  # any other fault is no matter of chance
            break
    return Verdict(error, fault and f"the {name_of(request)} pass in {request.precision} {fault}")
