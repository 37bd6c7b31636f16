"""What is meta-learned, and how a signal's code and gates become its network."""

import itertools
from typing import NamedTuple

import torch
from torch import Tensor, nn

from mscn_fast.config import Config
from mscn_fast.errors import ConfigError
from mscn_fast.nn import GatedSiren, HardConcreteGates, Network
from mscn_fast.signals import Task


class Adapted(NamedTuple):
    """A batch of signals as the learner holds them."""

    code: Tensor  # [B, code_size]: latents, modulations, or changes to every weight
    gate: Tensor | None  # [slots] or [B, slots]; None where there are no gates


def weight_count(sizes: list[int]) -> int:
    return sum((before + 1) * after for before, after in itertools.pairwise(sizes))


def _gate_index(config: Config, sizes: list[int]) -> Tensor | None:
    """Each slot's gate, or -1 for an ungated slot; None where slots and gates pair off.

    Slots are the shifts, or else all weights followed by all biases.
    """
    groups, gated_biases = config.sparsity.groups, config.sparsity.biases
    if not config.adapts_weights:
        return torch.arange(sum(sizes[1:-1])) // config.network.width if groups == "layers" else None
    if groups == "none" and gated_biases:
        return None
    layers = torch.repeat_interleave(torch.tensor(sizes[1:]), output_size=sum(sizes[1:]))
    fan_in = torch.tensor(sizes[:-1])[layers]
    of_biases = layers if groups == "layers" else torch.arange(len(layers))
    of_weights = torch.arange(int(fan_in.sum())) if groups == "none" else of_biases.repeat_interleave(fan_in)
    return torch.cat([of_weights, of_biases if gated_biases else torch.full_like(of_biases, -1)])


def _gate_count(config: Config, sizes: list[int], slots: int) -> int:
    sparsity, layers = config.sparsity, len(sizes) - (1 if config.adapts_weights else 2)
    if sparsity.method == "none":
        return 0
    if sparsity.groups == "layers":
        return layers
    if not config.adapts_weights:
        return slots
    return sum(sizes[1:]) if sparsity.groups == "units" else slots - (0 if sparsity.biases else sum(sizes[1:]))


class Learner(nn.Module):
    """With theta the shared weights, z the gates and c a signal's code, the forms are:

    modulations   shifts = z * c, or z * (A c) with a latent map A
    activations   shifts = c, and each unit's sine is multiplied by its z
    gradients     theta + z * c
    sparse        z * (theta + c)
    """

    gate_index: Tensor | None
    rate_scale: Tensor

    def __init__(self, config: Config, inputs: int, outputs: int) -> None:
        super().__init__()
        network, adaptation = config.network, config.adaptation
        self.config, self.backend, self.precision, self.first_open = config, "auto", "fp32", 0
        generator = torch.Generator().manual_seed(config.training.seed)
        sizes = [inputs] + [network.width] * network.depth + [outputs]
        self.slots = weight_count(sizes) if config.adapts_weights else network.depth * network.width
        self.code_size = adaptation.latents or self.slots
        gates = _gate_count(config, sizes, self.slots)
        if config.sparsity.budget > gates:
            raise ConfigError(f"a budget of {config.sparsity.budget} is more than the network's {gates} gates")
        self.siren = GatedSiren(
            inputs, outputs, network.width, network.depth, network.omega0,
            init=network.init, frequency=network.frequency,
            gates=gates, log_alpha=config.sparsity.log_alpha, generator=generator,
        )  # fmt: skip
        self.register_buffer("gate_index", _gate_index(config, sizes), persistent=False)
        self.latent_map, boost = None, 1.0
        if adaptation.latents:
            self.latent_map = nn.Parameter(torch.empty(self.slots, adaptation.latents))
            gain = 0.05 if network.init == "compact" else 1.0
            nn.init.orthogonal_(self.latent_map, gain, generator)
            boost = gain**-2  # so that a rate moves the shifts as far with a latent map as without
        initial = torch.empty(self.code_size).uniform_(*adaptation.rate, generator=generator)
        self.register_buffer(
            "rate_scale", torch.tensor(boost * (1.0 if adaptation.meta_sgd == "clamped" else sum(adaptation.rate) / 2))
        )
        self.rate = {"off": None, "clamped": nn.Parameter(initial), "log": nn.Parameter(initial * 0)}[
            adaptation.meta_sgd
        ]
        self.gate_rate = nn.Parameter(torch.zeros(())) if config.sparsity.per_signal else None  # its logarithm

    @property
    def gates(self) -> HardConcreteGates | None:
        return self.siren.gates

    @property
    def device(self) -> torch.device:
        return self.rate_scale.device

    def inner_rate(self) -> Tensor:
        if self.rate is None:
            return self.rate_scale
        return self.rate_scale * (self.rate.exp() if self.config.adaptation.meta_sgd == "log" else self.rate)

    def open_gates(self) -> int:
        if self.gates is None:
            return self.slots
        budget = self.config.sparsity.budget if self.config.has_patterns and not self.gates.stochastic else 0
        return budget or int(self.gates.is_open().sum())

    def slot_gates(self, noise: Tensor | None = None) -> Tensor | None:
        """The shared gates, one a slot."""
        if self.gates is None:
            return None
        gate: Tensor = self.gates(noise)
        return gate if self.gate_index is None else nn.functional.pad(gate, (0, 1), value=1.0)[..., self.gate_index]

    def note_shut_layers(self) -> None:
        """Lets `network` skip the layers below the lowest open gate. Call it when the gates are final."""
        gate, self.first_open = self.slot_gates(), 0
        if gate is not None and self.config.adaptation.form == "modulations" and not self.config.has_patterns:
            self.first_open = int((gate > 0).byte().argmax()) // self.config.network.width

    def flat_weights(self) -> Tensor:
        return torch.cat([tensor.flatten() for tensor in (*self.siren.weights, *self.siren.biases)])

    def slot_values(self, adapted: Adapted) -> Tensor:
        """[B, slots]: the shifts, or every weight."""
        code, gate = adapted
        form = self.config.adaptation.form
        values = code if self.latent_map is None else code @ self.latent_map.T
        values = self.flat_weights() + values if form == "sparse" else values
        values = values if gate is None or form == "activations" else values * gate
        return self.flat_weights() + values if form == "gradients" else values

    def network(self, values: Tensor, gate: Tensor | None) -> Network:
        siren = self.siren
        if self.config.adapts_weights:
            shared = [*siren.weights, *siren.biases]
            parts = values.split([tensor.numel() for tensor in shared], 1)
            own = [part.unflatten(1, tensor.shape) for part, tensor in zip(parts, shared, strict=True)]
            shifts = values.new_zeros(len(values), siren.depth, siren.width)
            network = Network(own[: siren.depth + 1], own[siren.depth + 1 :], shifts, siren.omega0)
        else:
            network = siren.network(values)
        if self.config.adaptation.form == "activations" and gate is not None:
            first, *later = network.weights
            units = gate.view(siren.depth, siren.width)
            network = network._replace(weights=[first, *(w * z for w, z in zip(later, units, strict=True))])
        return network._replace(first_open=self.first_open, backend=self.backend, precision=self.precision)

    def background(self, coords: Tensor) -> Tensor | float:
        """What is added to the network's outputs. A centred network gives only the change that its shifts make."""
        if not self.config.network.centred:
            return self.config.network.offset
        zeros = coords.new_zeros(1 if coords.ndim == 2 else len(coords), self.slots)
        return self.config.network.offset - self.network(zeros, None).outputs(coords)

    def outputs(self, adapted: Adapted, coords: Tensor) -> Tensor:
        return self.network(self.slot_values(adapted), adapted.gate).outputs(coords) + self.background(coords)

    def objective(self, task: Task) -> "Objective":
        return Objective(task, self.background(task.coords))

    def loss(self, adapted: Adapted, objective: "Objective") -> Tensor:
        """Each signal's mean squared error."""
        return objective.loss(self.network(self.slot_values(adapted), adapted.gate))


class Objective:
    """A task with the background taken out once, for all inner steps."""

    def __init__(self, task: Task, background: Tensor | float) -> None:
        self.coords, self.readout, self.background = task.coords, task.readout, background
        self.targets = task.targets if task.readout else task.targets - background

    def loss(self, network: Network) -> Tensor:
        if self.readout is None:
            return network.mse(self.coords, self.targets)
        predictions = self.readout(network.outputs(self.coords) + self.background)
        return (predictions - self.targets).square().mean((1, 2))
