"""The three passes written out in plain PyTorch: what runs where a kernel cannot, and what a kernel is checked by.

They call no autograd of their own, so they work inside any transform, and can be differentiated to any order.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mscn_fast.operands import (
    COORDS,
    COTANGENT,
    FORWARD,
    GRADIENT,
    HEAD,
    HEAD_BIAS,
    SHIFTS,
    TARGETS,
    WEIGHTS,
    Operands,
    Request,
    unflatten,
)


class _Layer(NamedTuple):
    weight: Tensor  # times omega0
    inputs: Tensor
    sine: Tensor
    angle: Tensor


def _total(*terms: Tensor | None) -> Any:
    present = [term for term in terms if term is not None]
    return functools.reduce(torch.add, present) if present else None


def _times(left: Tensor | None, right: Tensor | None, transposed: bool = False) -> Tensor | None:
    return None if left is None or right is None else left @ (right.mT if transposed else right)


def _outer(adjoint: Tensor | None, inputs: Tensor | None, weight: Tensor) -> Tensor | None:
    """A weight's gradient, summed over the signals that share it."""
    if adjoint is None or inputs is None:
        return None
    if weight.ndim == 3:
        return adjoint.mT @ inputs
    return adjoint.flatten(0, 1).mT @ inputs.expand(adjoint.shape[0], -1, -1).flatten(0, 1)


class Formulas:
    """One network at one point. The passes share what they have in common. csrc/cpu/tile.h has the equations."""

    def __init__(self, operands: Operands[Tensor], omega0: float) -> None:
        self.operands, self.omega0 = operands, omega0
        self.layers: list[_Layer] = []
        x = operands.coords
        for weight, bias, shift in zip(operands.weights, operands.biases, self._by_layer(operands.shifts), strict=True):
            scaled = omega0 * weight
            angle = x @ scaled.mT + (omega0 * (bias + shift)).unsqueeze(1)
            self.layers.append(_Layer(scaled, x, angle.sin(), angle))
            x = self.layers[-1].sine
        if operands.head is not None and operands.head_bias is not None:
            x = x @ operands.head.mT + operands.head_bias.unsqueeze(-2)
        self.outputs = x

    def _by_layer(self, shifts: Tensor) -> Sequence[Tensor]:
        return shifts.flatten(1).split([weight.shape[-2] for weight in self.operands.weights], 1)

    @functools.cached_property
    def _cosines(self) -> list[Tensor]:
        return [layer.angle.cos() for layer in self.layers]

    def _loss_slope(self, errors: Tensor) -> Tensor:
        weight = 1.0 if self.operands.cotangent is None else self.operands.cotangent[:, None, None]
        return errors * (weight * (2 / (errors.shape[1] * errors.shape[2])))

    @functools.cached_property
    def _adjoints(self) -> tuple[Tensor, list[Tensor], list[Tensor]]:
        """Of the outputs, of each layer's sines, and of its angles."""
        operands = self.operands
        top: Any = operands.cotangent if operands.targets is None else self._loss_slope(self.outputs - operands.targets)
        of_sines, of_angles = [], []
        above, weight = top, operands.head
        for layer, cosine in zip(self.layers[::-1], self._cosines[::-1], strict=True):
            of_sines.append(above if weight is None else above @ weight)
            of_angles.append(of_sines[-1] * cosine)
            above, weight = of_angles[-1], layer.weight
        return top, of_sines[::-1], of_angles[::-1]

    def forward(self) -> Tensor:
        targets = self.operands.targets
        return self.outputs if targets is None else (self.outputs - targets).square().mean((1, 2))

    def _linear_in_adjoints(self, slot: int, top: Tensor | None, of_angles: Sequence[Tensor | None]) -> Tensor | None:
        """A slot's gradient from the adjoints, or from their tangents the matching part of its curvature."""
        operands = self.operands
        if slot == COORDS:
            return _times(of_angles[0], self.layers[0].weight)
        if slot == SHIFTS:
            sums = [None if adjoint is None else adjoint.sum(1) for adjoint in of_angles]
            zeros = self._by_layer(torch.zeros_like(operands.shifts))
            sums = [zero if total is None else total for total, zero in zip(sums, zeros, strict=True)]
            return self.omega0 * torch.cat(sums, 1).reshape(operands.shifts.shape)  # type: ignore[arg-type]
        if slot == HEAD and operands.head is not None:
            return _outer(top, self.layers[-1].sine, operands.head)
        if slot in (HEAD_BIAS, TARGETS):
            return None if top is None else top.sum(1) if slot == HEAD_BIAS else -top
        layer = self.layers[slot - WEIGHTS]
        product = _outer(of_angles[slot - WEIGHTS], layer.inputs, layer.weight)
        return None if product is None else self.omega0 * product

    def gradient(self, wanted: Sequence[int]) -> list[Any]:
        top, _, of_angles = self._adjoints
        return [self._linear_in_adjoints(slot, top, of_angles) for slot in wanted]

    def curvature(self, wanted: Sequence[int], directions: Operands[Any]) -> list[Tensor | None]:
        """None stands for a result that is zero at every point."""
        operands, omega0, (top, _, of_angles) = self.operands, self.omega0, self._adjoints
        weights_dir = [None if weight is None else omega0 * weight for weight in directions.weights]
        shifts_dir: Sequence[Any] = [None] * len(self.layers)
        if directions.shifts is not None:
            shifts_dir = [omega0 * shift.unsqueeze(1) for shift in self._by_layer(directions.shifts)]
        inputs_dir, angles_dir = [directions.coords], []
        for layer, cosine, weight_dir, shift_dir in zip(
            self.layers, self._cosines, weights_dir, shifts_dir, strict=True
        ):
            products = _times(inputs_dir[-1], layer.weight, True), _times(layer.inputs, weight_dir, True)
            angles_dir.append(_total(*products, shift_dir))
            inputs_dir.append(None if angles_dir[-1] is None else cosine * angles_dir[-1])
        outputs_dir = inputs_dir[-1]
        if operands.head is not None and (operands.targets is not None or COTANGENT in wanted):
            bias_dir = None if directions.head_bias is None else directions.head_bias.unsqueeze(1)
            products = _times(outputs_dir, operands.head, True), _times(self.layers[-1].sine, directions.head, True)
            outputs_dir = _total(*products, bias_dir)
            outputs_dir = None if outputs_dir is None else outputs_dir.expand(self.outputs.shape)
        top_dir, by_cotangent = None, outputs_dir
        if operands.targets is not None:
            errors_dir = _total(outputs_dir, None if directions.targets is None else -directions.targets)
            top_dir = self._loss_slope(errors_dir)
            by_cotangent = 2 * ((self.outputs - operands.targets) * errors_dir).mean((1, 2))

        of_angles_dir: list[Any] = [None] * len(self.layers)
        above, above_dir, weight, weight_dir = top, top_dir, operands.head, directions.head
        for index in reversed(range(len(self.layers))):
            layer, angle_dir = self.layers[index], angles_dir[index]
            of_sine_dir = _total(_times(above_dir, weight), _times(above, weight_dir))
            of_angles_dir[index] = _total(
                None if of_sine_dir is None else of_sine_dir * self._cosines[index],
                None if angle_dir is None else self._bends[index] * angle_dir,
            )
            above, above_dir, weight, weight_dir = (
                of_angles[index],
                of_angles_dir[index],
                layer.weight,
                weights_dir[index],
            )

        def through_factors(slot: int) -> Tensor | None:
            """The part in which the adjoint stands still, and what it multiplies moves."""
            if slot == COORDS:
                return _times(of_angles[0], weights_dir[0])
            if slot == HEAD and operands.head is not None:
                return _outer(top, inputs_dir[-1], operands.head)
            index = slot - WEIGHTS
            product = _outer(of_angles[index], inputs_dir[index], self.layers[index].weight) if index >= 0 else None
            return None if product is None else omega0 * product

        return [
            by_cotangent
            if slot == COTANGENT
            else _total(self._linear_in_adjoints(slot, top_dir, of_angles_dir), through_factors(slot))
            for slot in wanted
        ]

    @functools.cached_property
    def _bends(self) -> list[Tensor]:
        """The derivative of each angle's adjoint by that angle alone."""
        return [-adjoint * layer.sine for adjoint, layer in zip(self._adjoints[1], self.layers, strict=True)]


def evaluate(request: Request, values: Sequence[Any], directions: Sequence[Any]) -> list[Tensor | None]:
    """A pass, in the tensors' own precision."""
    with torch.autocast(values[COORDS].device.type, enabled=False):
        formulas = Formulas(unflatten(values), request.omega0)
        if request.order == FORWARD:
            return [formulas.forward()]
        if request.order == GRADIENT:
            return formulas.gradient(request.wanted)
        return formulas.curvature(request.wanted, unflatten(directions))
