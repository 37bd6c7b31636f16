"""The fused Jacobian of a sine network by its shifts: for the warm starts, and for Levenberg-Marquardt."""

import contextlib
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from mscn_fast import _cpu
from mscn_fast.ops.backends import choice, cpu, gpu
from mscn_fast.ops.network import jacobian_formulas as formulas

_CHECKED_POINTS, _TOLERANCE = 77, 1e-3


def _arrays(tensors: Sequence[Tensor]) -> list[Any]:
    return [tensor.detach().contiguous().numpy() for tensor in tensors]


def _in_engine(coords: Tensor, slots: Tensor, omega0: float, layers: Sequence[Tensor], **named: Any) -> None:
    """The `layers` are every weight and then the hidden layers' biases."""
    points, places, *arrays = _arrays([coords, slots, *layers])
    _cpu.jacobian(cpu.build(), points, places, arrays, omega0, torch.get_num_threads(), **named)


class _ByShifts(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, coords: Tensor, slots: Tensor, omega0: float, *layers: Tensor) -> tuple[Tensor, Tensor]:
        channels, width = layers[len(layers) // 2].shape
        sines, rows = coords.new_empty(len(coords), width), coords.new_empty(len(coords) * channels, len(slots))
        _in_engine(coords[None], slots, omega0, layers, sines=sines.numpy(), rows=rows.numpy())
        context.omega0 = omega0
        context.save_for_backward(coords, slots, *layers)
        return sines, rows

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, *adjoints: Tensor) -> tuple[Tensor | None, ...]:
        coords, slots, *layers = context.saved_tensors
        gradients, (sines, rows) = [layer.new_empty(layer.shape) for layer in layers], _arrays(adjoints)
        _in_engine(coords[None], slots, context.omega0, layers, sines=sines, rows=rows, gradients=_arrays(gradients))
        return None, None, None, *gradients


def by_shifts(
    weights: Sequence[Tensor], biases: Sequence[Tensor], omega0: float, coords: Tensor, slots: Tensor, backend: str
) -> tuple[Tensor, Tensor]:
    """At coords [N, D] and zero shifts: the last sines, and the Jacobian [N * C, slots] by the rising `slots`.

    It is differentiable once by the weights and biases. A GPU takes it in plain PyTorch.
    """
    if choice.choose(backend, "fp32", coords.device, coords.dtype) == "cpu" and len(coords):
        return _ByShifts.apply(coords, slots, omega0, *weights, *biases[: len(weights) - 1])
    return formulas.by_shifts(weights, biases, omega0, coords, slots)


def _find_fault(device: torch.device, shapes: tuple[torch.Size, ...], alignments: tuple[int, int, int]) -> str | None:
    """Triton compiles other code for sizes of 1 and for multiples of 16, so the trial's sizes are of the same kinds."""
    from mscn_fast.kernels import jacobian

    generator, (points, group, count) = torch.Generator().manual_seed(0), alignments

    def drawn(*shape: int) -> Tensor:
        return torch.randn(shape, generator=generator, dtype=torch.float32).to(device)

    weights, depth = [drawn(*shape) / shape[1] ** 0.5 for shape in shapes], len(shapes) - 1
    slots = torch.randperm(depth * shapes[0][0], generator=generator)[:count].sort().values.to(device)
    points = group * (points if points == 1 else _CHECKED_POINTS // 16 * 16 + points)
    problem = drawn(2, points, shapes[0][1]), drawn(2, points, shapes[-1][0]), weights, drawn(2, depth, shapes[0][0])
    wanted = drawn(2, points // group) / 100
    found, right = (own.normal_equations(*problem, 1.0, slots, wanted) for own in (jacobian, formulas))
    error = float((found - right).norm() / right.norm())
    return None if error <= _TOLERANCE else f"the Jacobian's normal equations are off by {error:.1e}"


def _by_triton(coords: Tensor, mix: Tensor, weights: list[Tensor], *rest: Any) -> Tensor:
    from mscn_fast.kernels import jacobian

    if jacobian.padded_width(weights) > jacobian.WIDEST:  # cuBLAS suits such layers
        return formulas.normal_equations(coords, mix, weights, *rest)
    (*_, slots, wanted), device = rest, coords.device
    with torch.cuda.device(device) if coords.is_cuda else contextlib.nullcontext():
        length, group = wanted.shape[1], coords.shape[1] // wanted.shape[1]
        alignments = 1 if length == 1 else 16 + length % 16, group, len(slots)
        kernels = device, tuple(weight.shape for weight in weights), alignments
        gpu.check_once(device, kernels, lambda: _find_fault(*kernels), 'Start again with backend="reference"')
        return jacobian.normal_equations(coords, mix, weights, *rest)


@torch.no_grad()
def normal_equations(
    coords: Tensor,
    mix: Tensor,
    weights: Sequence[Tensor],
    biases: Sequence[Tensor],
    shifts: Tensor,
    omega0: float,
    slots: Tensor,
    wanted: Tensor,
    backend: str = "auto",
) -> Tensor:
    """Each signal's A^T A [B, slots + 1, slots + 1] for A = [J, wanted], at coords [B, N, D] and shifts [B, L, W].

    A row of J is the gradient, by the rising `slots`, of the outputs times their `mix` [B, N, C]. Where `wanted`
    [B, M] has fewer rows than there are points, each row is the sum over N / M neighbouring ones.
    """
    name, hidden = choice.choose(backend, "fp32", coords.device, coords.dtype), list(biases[: len(weights) - 1])
    if name == "cpu":
        gram = coords.new_empty(len(coords), len(slots) + 1, len(slots) + 1)
        own = dict(zip(("mix", "shifts", "wanted", "gram"), _arrays([mix, shifts, wanted, gram]), strict=True))
        _in_engine(coords, slots, omega0, [*weights, *hidden], group=coords.shape[1] // wanted.shape[1], **own)
        return gram
    problem = coords, mix, list(weights), torch.stack(hidden) + shifts, omega0, slots, wanted
    if name == "triton":
        try:
            return _by_triton(*problem)
        except Exception as error:
            gpu.give_up(coords.device, error, backend == "auto")
    return formulas.normal_equations(*problem)
