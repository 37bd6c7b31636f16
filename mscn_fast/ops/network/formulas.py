"""The three passes written out in plain PyTorch: what runs where a kernel cannot, and what a kernel is checked by.

They call no autograd of their own, so they work inside any transform, and can be differentiated to any order.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mscn_fast.core.activations import SINE, Activation, Activations
from mscn_fast.core.operands import (
    COORDS,
    COTANGENT,
    FORWARD,
    GRADIENT,
    HEAD,
    HEAD_BIAS,
    SCALES,
    SHIFTS,
    TARGETS,
    WEIGHTS,
    Operands,
    Request,
    unflatten,
)
from mscn_fast.ops.network.activations import Derivatives, activate, derivatives_of
from mscn_fast.ops.network.jet_formulas import JetFormulas


class _Layer(NamedTuple):
    weight: Tensor  # times omega0
    scale: Tensor | None
    inputs: Tensor
    product: Tensor
    angle: Tensor
    output: Tensor
    activation: Activation


class _Adjoints(NamedTuple):
    """The objective's gradients by the outputs, sines and angles. For curvature, also their tangents."""

    outputs: Any
    sines: list[Any]
    angles: list[Any]
    products: list[Any]


def _total(*terms: Tensor | None) -> Any:
    present = [term for term in terms if term is not None]
    return functools.reduce(torch.add, present) if present else None


def _each(left: Tensor | None, right: Tensor | None) -> Tensor | None:
    return None if left is None or right is None else left * right


def _scaled(x: Any, scale: Tensor | None) -> Any:
    return x if x is None or scale is None else x * scale


def _times(left: Tensor | None, right: Tensor | None, transposed: bool = False) -> Tensor | None:
    return None if left is None or right is None else left @ (right.mT if transposed else right)


def _outer(adjoint: Tensor | None, inputs: Tensor | None, weight: Tensor) -> Tensor | None:
    """A weight's gradient, summed over the signals that share it."""
    if adjoint is None or inputs is None:
        return None
    if weight.ndim == 3:
        return adjoint.mT @ inputs
    return adjoint.reshape(-1, adjoint.shape[-1]).mT @ inputs.expand(len(adjoint), -1, -1).reshape(-1, inputs.shape[-1])


class Formulas:
    """One network at one point. The passes share what they have in common. csrc/cpu/tile.h has the equations."""

    def __init__(self, operands: Operands[Tensor], omega0: float, activations: Activations) -> None:
        self.operands, self.omega0 = operands, omega0
        self.layers: list[_Layer] = []
        x, units = operands.coords, (self._by_layer(operands.shifts), self._by_layer(operands.scales))
        each = activations or [SINE] * len(operands.weights)
        for weight, bias, activation, shift, scale in zip(operands.weights, operands.biases, each, *units, strict=True):
            product = x @ (weight := omega0 * weight).mT
            angle = _scaled(product, scale) + omega0 * (bias.unsqueeze(-2) + shift)
            self.layers.append(_Layer(weight, scale, x, product, angle, activate(activation, angle), activation))
            x = self.layers[-1].output
        if operands.head is not None and operands.head_bias is not None:
            x = x @ operands.head.mT + operands.head_bias.unsqueeze(-2)
        self.outputs = x

    def _by_layer(self, units: Tensor | None) -> Sequence[Any]:
        """[B, 1, W] for each."""
        widths = [weight.shape[-2] for weight in self.operands.weights]
        return [None] * len(widths) if units is None else units.reshape(units.shape[0], 1, -1).split(widths, 2)

    def _summed(self, terms: Sequence[Tensor | None]) -> Tensor:
        """Over the points, and laid out as the shifts are."""
        zeros = self._by_layer(torch.zeros_like(self.operands.shifts))
        sums = [zero if term is None else term.sum(1, keepdim=True) for term, zero in zip(terms, zeros, strict=True)]
        return torch.cat(sums, 2).reshape(self.operands.shifts.shape)

    @functools.cached_property
    def _derivatives(self) -> list[Derivatives]:
        return [derivatives_of(layer.activation, layer.angle) for layer in self.layers]

    def _loss_slope(self, errors: Tensor) -> Tensor:
        weight = 1.0 if self.operands.cotangent is None else self.operands.cotangent[:, None, None]
        return errors * (weight * (2 / (errors.shape[1] * errors.shape[2])))

    @functools.cached_property
    def _adjoints(self) -> _Adjoints:
        operands = self.operands
        by_outputs = (
            operands.cotangent if operands.targets is None else self._loss_slope(self.outputs - operands.targets)
        )
        found = _Adjoints(by_outputs, [], [], [])
        above, weight = found.outputs, operands.head
        for layer, (slope, _, _) in zip(self.layers[::-1], self._derivatives[::-1], strict=True):
            found.sines.insert(0, above if weight is None else above @ weight)
            found.angles.insert(0, found.sines[0] * slope)
            found.products.insert(0, _scaled(found.angles[0], layer.scale))
            above, weight = found.products[0], layer.weight
        return found

    @functools.cached_property
    def _bends(self) -> list[Tensor]:
        """The derivative of each angle's adjoint by that angle alone."""
        return [adjoint * own[1] for adjoint, own in zip(self._adjoints.sines, self._derivatives, strict=True)]

    def forward(self) -> Tensor:
        targets = self.operands.targets
        return self.outputs if targets is None else (self.outputs - targets).square().mean((1, 2))

    def _paired(
        self, slot: int, adjoints: _Adjoints, inputs: Sequence[Any], products: Sequence[Any], first: Any
    ) -> Any:
        """The gradients that pair an adjoint with something from the way up. A tangent may stand in for either."""
        if slot == COORDS:
            return _times(adjoints.products[0], first)
        if slot == SCALES:
            return self._summed(list(map(_each, adjoints.angles, products)))
        if slot == HEAD and self.operands.head is not None:
            return _outer(adjoints.outputs, inputs[-1], self.operands.head)
        if slot < WEIGHTS:
            return None
        total = _outer(adjoints.products[slot - WEIGHTS], inputs[slot - WEIGHTS], self.layers[slot - WEIGHTS].weight)
        return None if total is None else self.omega0 * total

    def _from_adjoints(self, slot: int, adjoints: _Adjoints) -> Any:
        """A slot's gradient, or from the adjoints' tangents the matching part of its curvature."""
        if slot == SHIFTS:
            return self.omega0 * self._summed(adjoints.angles)
        if slot in (HEAD_BIAS, TARGETS) and adjoints.outputs is not None:
            return adjoints.outputs.sum(1) if slot == HEAD_BIAS else -adjoints.outputs
        inputs = [self.operands.coords, *(layer.output for layer in self.layers)]
        return self._paired(slot, adjoints, inputs, [layer.product for layer in self.layers], self.layers[0].weight)

    def gradient(self, wanted: Sequence[int]) -> list[Any]:
        return [self._from_adjoints(slot, self._adjoints) for slot in wanted]

    def _output_tangents(self, sines_dir: Any, directions: Operands[Any]) -> tuple[Any, Any]:
        """That of the outputs' adjoint, and the curvature by the cotangent."""
        operands, outputs_dir = self.operands, sines_dir
        if operands.head is not None:
            bias_dir = None if directions.head_bias is None else directions.head_bias.unsqueeze(1)
            products = _times(sines_dir, operands.head, True), _times(self.layers[-1].output, directions.head, True)
            outputs_dir = _total(*products, bias_dir)
        outputs_dir = None if outputs_dir is None else outputs_dir.expand(self.outputs.shape)
        if operands.targets is None:
            return None, outputs_dir
        errors_dir = _total(outputs_dir, None if directions.targets is None else -directions.targets)
        return self._loss_slope(errors_dir), 2 * ((self.outputs - operands.targets) * errors_dir).mean((1, 2))

    def curvature(self, wanted: Sequence[int], directions: Operands[Any]) -> list[Tensor | None]:
        """None stands for a result that is zero at every point."""
        adjoints, depth = self._adjoints, len(self.layers)
        weights_dir = [None if weight is None else self.omega0 * weight for weight in directions.weights]
        shifts_dir = self._by_layer(None if directions.shifts is None else self.omega0 * directions.shifts)
        scales_dir = self._by_layer(directions.scales)
        inputs_dir, products_dir, angles_dir = [directions.coords], [], []
        for index, layer in enumerate(self.layers):
            terms = _times(inputs_dir[-1], layer.weight, True), _times(layer.inputs, weights_dir[index], True)
            products_dir.append(_total(*terms))
            terms = _scaled(products_dir[-1], layer.scale), _each(layer.product, scales_dir[index])
            angles_dir.append(_total(*terms, shifts_dir[index]))
            inputs_dir.append(_each(self._derivatives[index][0], angles_dir[-1]))
        top_dir = by_cotangent = None
        if self.operands.targets is not None or COTANGENT in wanted:
            top_dir, by_cotangent = self._output_tangents(inputs_dir[-1], directions)

        tangents = _Adjoints(top_dir, [], [None] * depth, [None] * depth)
        above, above_dir, weight, weight_dir = adjoints.outputs, top_dir, self.operands.head, directions.head
        for index, layer in reversed(list(enumerate(self.layers))):
            of_output = _total(_times(above_dir, weight), _times(above, weight_dir))
            of_angle = _total(
                _each(of_output, self._derivatives[index][0]), _each(self._bends[index], angles_dir[index])
            )
            of_product = _total(_scaled(of_angle, layer.scale), _each(adjoints.angles[index], scales_dir[index]))
            tangents.angles[index], tangents.products[index] = of_angle, of_product
            above, above_dir, weight, weight_dir = (
                adjoints.products[index],
                of_product,
                layer.weight,
                weights_dir[index],
            )

        def of_slot(slot: int) -> Any:
            moving_factor = self._paired(slot, adjoints, inputs_dir, products_dir, weights_dir[0])
            return _total(self._from_adjoints(slot, tangents), moving_factor)

        return [by_cotangent if slot == COTANGENT else of_slot(slot) for slot in wanted]


def at(request: Request, values: Sequence[Any]) -> Any:
    with torch.autocast(values[COORDS].device.type, enabled=False):
        return (JetFormulas if request.is_jet else Formulas)(unflatten(values), request.omega0, request.activations)


def evaluate(
    request: Request, values: Sequence[Any], directions: Sequence[Any], known: Formulas | None = None
) -> list[Tensor | None]:
    """A pass, in the tensors' own precision. `known` are the formulas at these values, if there are some already."""
    formulas = known or at(request, values)
    with torch.autocast(values[COORDS].device.type, enabled=False):
        if request.order == FORWARD:
            return [formulas.forward()]
        if request.order == GRADIENT:
            return formulas.gradient(request.wanted)
        return formulas.curvature(request.wanted, unflatten(directions))
