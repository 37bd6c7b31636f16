"""The paper's forms of sparsity. Each is a class that says what a signal changes, and where the gates act.

A *slot* is a number that a signal may change: a shift, or a weight. In the equations, theta is the shared
weights, z the gates and c a signal's code. To add a form, write its class and name it in
`config.choices.FORMS`.
"""

import itertools
import math
from typing import ClassVar

import torch
from torch import Tensor

from mscn_fast.config import SparsityConfig
from mscn_fast.nn import GatedSiren, Network


def weight_count(sizes: list[int]) -> int:
    """The weights and biases of a network with these inputs, hidden widths and outputs."""
    return sum((before + 1) * after for before, after in itertools.pairwise(sizes))


class Form:
    """For a network whose layers have these `sizes`: the inputs, each hidden width, and the outputs."""

    # Whether the inner loop multiplies the slots' gradient by z, as the chain rule does where z multiplies c.
    gates_gradient: ClassVar[bool] = False

    def __init__(self, sparsity: SparsityConfig, sizes: list[int]) -> None:
        self.sparsity, self.sizes = sparsity, sizes

    def slot_count(self) -> int:
        raise NotImplementedError

    def gate_count(self) -> int:
        raise NotImplementedError

    def gate_index(self) -> Tensor | None:
        """[slots]: each slot's gate, or -1 for an ungated one. None where slots and gates pair off."""
        raise NotImplementedError

    def by_layer(self, slots: Tensor) -> dict[str, Tensor]:
        """Anything [..., slots], in the shapes of the network's own parts."""
        return {"slots": slots}

    def slot_values(self, siren: GatedSiren, code: Tensor, gate: Tensor | None) -> Tensor:
        """[B, slots], from a code [B, slots] and gates [slots] or [B, slots]."""
        raise NotImplementedError

    def network(self, siren: GatedSiren, values: Tensor, gate: Tensor | None) -> Network:
        """The signals' networks, from their `slot_values`."""
        raise NotImplementedError


class _ShiftForm(Form):
    """A slot for each hidden unit, layer by layer."""

    def slot_count(self) -> int:
        return sum(self.sizes[1:-1])

    def gate_count(self) -> int:
        return len(self.sizes) - 2 if self.sparsity.groups == "layers" else self.slot_count()

    def gate_index(self) -> Tensor | None:
        return torch.arange(self.slot_count()) // self.sizes[1] if self.sparsity.groups == "layers" else None

    def by_layer(self, slots: Tensor) -> dict[str, Tensor]:
        return {"units": slots.unflatten(-1, (-1, self.sizes[1]))}

    def network(self, siren: GatedSiren, values: Tensor, gate: Tensor | None) -> Network:
        return siren.network(values)


class _WeightForm(Form):
    """A slot for each weight, layer by layer, and then one for each bias."""

    def slot_count(self) -> int:
        return weight_count(self.sizes)

    def gate_count(self) -> int:
        units = sum(self.sizes[1:])
        ungated = 0 if self.sparsity.biases else units
        return {"layers": len(self.sizes) - 1, "units": units, "none": self.slot_count() - ungated}[
            self.sparsity.groups
        ]

    def gate_index(self) -> Tensor | None:
        groups = self.sparsity.groups
        if groups == "none" and self.sparsity.biases:
            return None
        layer_of_unit = torch.repeat_interleave(torch.tensor(self.sizes[1:]), output_size=sum(self.sizes[1:]))
        fan_in = torch.tensor(self.sizes[:-1])[layer_of_unit]
        of_units = layer_of_unit if groups == "layers" else torch.arange(len(layer_of_unit))
        of_weights = torch.arange(int(fan_in.sum())) if groups == "none" else of_units.repeat_interleave(fan_in)
        of_biases = of_units if self.sparsity.biases else torch.full_like(of_units, -1)
        return torch.cat([of_weights, of_biases])

    def by_layer(self, slots: Tensor) -> dict[str, Tensor]:
        layers = list(enumerate(itertools.pairwise(self.sizes)))
        shapes: dict[str, tuple[int, ...]] = {f"weights {at}": (after, before) for at, (before, after) in layers}
        shapes |= {f"biases {at}": (after,) for at, (_, after) in layers}
        parts = slots.split([math.prod(shape) for shape in shapes.values()], -1)
        return {name: part.unflatten(-1, shape) for (name, shape), part in zip(shapes.items(), parts, strict=True)}

    def network(self, siren: GatedSiren, values: Tensor, gate: Tensor | None) -> Network:
        shared = [*siren.weights, *siren.biases]
        parts = values.split([tensor.numel() for tensor in shared], 1)
        own = [part.unflatten(1, tensor.shape) for part, tensor in zip(parts, shared, strict=True)]
        unshifted = siren.network(values.new_zeros(len(values), siren.depth, siren.width))
        return unshifted._replace(weights=own[: siren.depth + 1], biases=own[siren.depth + 1 :])


def _gated(values: Tensor, gate: Tensor | None) -> Tensor:
    return values if gate is None else values * gate


class SparseModulations(_ShiftForm):
    """x -> sin(W x + b + z * c), equation 10."""

    gates_gradient = True

    def slot_values(self, siren: GatedSiren, code: Tensor, gate: Tensor | None) -> Tensor:
        return _gated(code, gate)


class SparseActivations(_ShiftForm):
    """x -> z * sin(W x + b + c), the representational sparsity of section 3.2."""

    def slot_values(self, siren: GatedSiren, code: Tensor, gate: Tensor | None) -> Tensor:
        return code

    def network(self, siren: GatedSiren, values: Tensor, gate: Tensor | None) -> Network:
        network = siren.network(values)
        if gate is None:
            return network
        first, *later = network.weights
        by_layer = gate.view(siren.depth, siren.width)
        return network._replace(weights=[first, *(weight * z for weight, z in zip(later, by_layer, strict=True))])


class SparseGradients(_WeightForm):
    """theta + z * c, equation 9. That has z once, so the gradient is not gated again."""

    def slot_values(self, siren: GatedSiren, code: Tensor, gate: Tensor | None) -> Tensor:
        change = _gated(code, gate)
        return siren.flat_weights() + change


class SparseNetwork(_WeightForm):
    """z * (theta + c), equations 7 and 8."""

    gates_gradient = True

    def slot_values(self, siren: GatedSiren, code: Tensor, gate: Tensor | None) -> Tensor:
        return _gated(siren.flat_weights() + code, gate)
