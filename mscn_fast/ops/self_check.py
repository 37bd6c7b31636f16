"""Compares a pass with plain PyTorch in float64, on a small random network of the caller's sizes."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from mscn_fast.operands import (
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
from mscn_fast.ops import formulas

Shapes = tuple[tuple[int, ...] | None, ...]
TOLERANCE = {"fp32": 1e-4, "tf32": 5e-3, "fp16": 5e-3, "bf16": 3e-2}  # RMS error over the reference's RMS
_SIGNALS = 3
_DRAWS = 3  # a sum of few numbers can cancel by chance, but a wrong kernel is wrong on every draw


def relative_error(actual: Tensor, expected: Tensor) -> float:
    expected = expected.detach().cpu().double()
    return float((actual.detach().cpu().double() - expected).norm() / expected.norm().clamp_min(1e-300))


def shrunk(values: Sequence[Any], directions: Sequence[Any], points: int) -> tuple[Shapes, Shapes]:
    """The same network, for three signals of so many points."""
    first_bias = len(values) - len(unflatten(values).biases)

    def shrink(slot: int, shape: Sequence[int]) -> tuple[int, ...]:
        if slot in (COORDS, TARGETS, COTANGENT) and len(shape) > 1:
            return (_SIGNALS, points, shape[-1])[-len(shape) :]
        if slot in (SHIFTS, SCALES, COTANGENT):
            return (_SIGNALS, *shape[1:])
        shared_axes = 1 if slot == HEAD_BIAS or slot >= first_bias else 2
        return (_SIGNALS, *shape[1:]) if len(shape) > shared_axes else tuple(shape)

    def each(shapes: Sequence[Any]) -> Shapes:
        return tuple(None if shape is None else shrink(slot, shape) for slot, shape in enumerate(shapes))

    return each(values), each(directions)


def _random_slots(shapes: Shapes, omega0: float, generator: torch.Generator) -> list[Any]:
    """The layers' gain is below 1, so that depth does not amplify rounding. Angles reach about 30 radians."""
    per_radian, matrices = 1 / (abs(omega0) or 1), range(COTANGENT + 1, len(shapes) - len(unflatten(shapes).biases))

    def draw(slot: int, shape: tuple[int, ...]) -> Tensor:
        unit = torch.rand(shape, generator=generator, dtype=torch.float32, device="cpu") * 2 - 1
        if slot == HEAD or slot in matrices:
            return unit * math.sqrt(4 / shape[-1]) * (1 if slot == HEAD else per_radian)
        if slot == SHIFTS or slot >= matrices.stop:
            return unit * 15 * per_radian
        if slot == SCALES:
            return 0.8 + 0.4 * unit
        return unit + 0.5 * (slot in (TARGETS, COTANGENT))

    return [None if shape is None else draw(slot, shape) for slot, shape in enumerate(shapes)]


def find_fault(
    request: Request, values: Shapes, directions: Shapes, device: torch.device, run: Callable[[list[Tensor]], None]
) -> str | None:
    """What is wrong with a plan, if anything. The caller's random state is left alone."""
    generator, allowed = torch.Generator().manual_seed(0), TOLERANCE[request.precision]
    for _ in range(_DRAWS):
        inputs = [_random_slots(shapes, request.omega0, generator) if shapes else [] for shapes in (values, directions)]
        exact = [[x if x is None else x.double() for x in group] for group in inputs]
        expected = formulas.evaluate(request, exact[0], exact[1])
        shapes = output_shapes(request, unflatten(values))
        outputs = [torch.full(shape, torch.nan, dtype=torch.float32, device=device) for shape in shapes]
        run([x.to(device) for group in inputs for x in group if x is not None] + outputs)
        errors = [
            float(actual.abs().max()) if right is None else relative_error(actual, right)
            for actual, right in zip(outputs, expected, strict=True)
        ]
        wrong = [error for error in errors if not error <= allowed]
        if not wrong:
            return None
    name = ("forward", "gradient", "curvature")[request.order]
    return f"the {name} pass in {request.precision} is off by {wrong[0]:.1e}, where {allowed:.0e} is allowed"
