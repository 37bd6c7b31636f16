"""What is meta-learned, and how a signal's code and gates become its network."""

import pkgutil
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor, nn

from mscn_fast.config import Config
from mscn_fast.config.choices import METHODS
from mscn_fast.errors import ConfigError
from mscn_fast.meta.blocks import Blocks
from mscn_fast.meta.forms import Form
from mscn_fast.meta.objective import Objective, Surface
from mscn_fast.nn import GatedSiren, HardConcreteGates, Network
from mscn_fast.signals import Task

if TYPE_CHECKING:
    from mscn_fast.meta.methods.base import Method


def method_of(config: Config) -> "Method":
    return pkgutil.resolve_name(METHODS[config.method].home)(config)


class Adapted(NamedTuple):
    """A batch of signals as the learner holds them."""

    code: Tensor  # [B, code_size]: latents, modulations, or changes to every weight
    gate: Tensor | None  # [slots] or [B, slots]; None where there are no gates


class Learner(nn.Module):
    """The shared network, its gates, an optional latent map, and its method's state. `form` says how they meet."""

    gate_index: Tensor | None
    rate_scale: Tensor
    starts: Tensor  # with free codes: typical ones, of which the inner loop takes the best as its first

    def __init__(self, config: Config, inputs: int, outputs: int) -> None:
        super().__init__()
        network, adaptation = config.network, config.adaptation
        self.config, self.backend, self.precision, self.first_open = config, "auto", "fp32", 0
        generator = torch.Generator().manual_seed(config.training.seed)
        self.blocks, outputs = Blocks(config) if config.block > 1 else None, outputs * config.block_points
        sizes = [inputs] + [network.width] * network.depth + [outputs]
        self.surface = Surface.of(config)
        self.method = method_of(config)
        self.is_centred = network.centred or self.method.is_linear
        self.form: Form = pkgutil.resolve_name(config.form.home)(config.sparsity, sizes)
        self.slots = self.form.slot_count()
        self.code_size = adaptation.latents or self.slots
        gates = 0 if config.sparsity.method == "none" else self.form.gate_count()
        if config.sparsity.budget > gates:
            raise ConfigError(f"a budget of {config.sparsity.budget} is more than the network's {gates} gates")
        self.siren = GatedSiren(
            inputs,
            outputs,
            network.width,
            network.depth,
            network.omega0,
            init=network.init,
            frequency=network.frequency,
            gates=gates,
            log_alpha=config.sparsity.log_alpha,
            generator=generator,
        )
        self.register_buffer("gate_index", self.form.gate_index(), persistent=False)
        self.latent_map, self.latent_gain = None, 1.0
        if adaptation.latents:
            self.latent_map = nn.Parameter(torch.empty(self.slots, adaptation.latents))
            self.latent_gain = 0.05 if network.init == "compact" else 1.0
            nn.init.orthogonal_(self.latent_map, self.latent_gain, generator)
        self.rate: nn.Parameter | None = None
        self.gate_rate: nn.Parameter | None = None  # its logarithm
        self.mean_head: nn.Parameter | None = None  # reads the data's mean from the last sines at zero shifts
        self.method.add_state(self, generator)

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
        if self.config.has_patterns and self.config.sparsity.budget and not self.gates.stochastic:
            return self.config.sparsity.budget
        return int(self.gates.is_open().sum())

    def slot_gates(self, noise: Tensor | None = None) -> Tensor | None:
        """The shared gates, one a slot."""
        if self.gates is None:
            return None
        gate: Tensor = self.gates(noise)
        return gate if self.gate_index is None else nn.functional.pad(gate, (0, 1), value=1.0)[..., self.gate_index]

    def skip_shut_layers(self) -> None:
        """Lets `network` skip the layers below the lowest open gate. Call it when the gates are final."""
        gate, self.first_open = self.slot_gates(), 0
        if gate is not None and self.config.form.gates_shifts and not self.config.has_patterns:
            self.first_open = int((gate > 0).byte().argmax()) // self.config.network.width

    def slot_values(self, adapted: Adapted) -> Tensor:
        """[B, slots]: the shifts, or every weight."""
        code, gate = adapted
        by_slot = code if self.latent_map is None else code @ self.latent_map.T
        return self.form.slot_values(self.siren, by_slot, gate)

    def network(self, values: Tensor, gate: Tensor | None) -> Network:
        network = self.form.network(self.siren, values, gate)
        return network._replace(first_open=self.first_open, backend=self.backend, precision=self.precision)

    def background(self, coords: Tensor) -> Tensor | float:
        """What is added to the network's outputs. A centred network gives only the change that its shifts make."""
        if not self.is_centred:
            return self.config.network.offset
        zeros = coords.new_zeros(1 if coords.ndim == 2 else len(coords), self.slots)
        network = self.network(self.form.slot_values(self.siren, zeros, None), None)
        if self.mean_head is not None:
            network = network._replace(weights=[*network.weights[:-1], network.weights[-1] - self.mean_head])
        return self.config.network.offset - network.outputs(coords)

    def outputs(self, adapted: Adapted, coords: Tensor) -> Tensor:
        """[B, N, C]. With blocks, the `coords` must be those of a patch's pixels, here and in a task."""
        coords = coords if self.blocks is None else self.blocks.coords
        outputs = self.network(self.slot_values(adapted), adapted.gate).outputs(coords) + self.background(coords)
        return outputs if self.blocks is None else self.blocks.scattered(outputs)

    def objective(self, task: Task) -> Objective:
        if self.blocks is not None:
            task = task._replace(coords=self.blocks.coords, targets=self.blocks.gathered(task.targets))
        return Objective(task, self.background(task.coords), self.surface)

    def slot_gradient(self, adapted: Adapted, objective: Objective, at_zero: bool = False) -> Tensor:
        """The gradient [B, slots] of each signal's loss by its gated slots. `at_zero` promises a code of zeros."""
        second_order = torch.is_grad_enabled() and not self.config.adaptation.first_order
        with torch.set_grad_enabled(second_order):
            is_fused = objective.is_plain and not self.config.adapts_weights
            if is_fused and at_zero:
                network = self.network(adapted.code.new_zeros(len(adapted.code), self.slots), adapted.gate)
                return network.mse_grad_at_zero(objective.coords, objective.targets).flatten(1)
            values = self.slot_values(adapted)
            if is_fused:
                return self.network(values, adapted.gate).mse_grad(objective.coords, objective.targets).flatten(1)
        with torch.inference_mode(False), torch.enable_grad():
            values = values if values.requires_grad else values.detach().clone().requires_grad_()
            loss = objective.loss(self.network(values, adapted.gate)).sum()
            return torch.autograd.grad(loss, values, create_graph=second_order)[0]

    @torch.no_grad()
    def fit(self, task: Task, steps: int = 0) -> Adapted:
        """The codes for encoding; by default with the preset's own number of steps."""
        return self.method.fit(self, task, steps or self.config.adaptation.test_steps or self.config.adaptation.steps)

    def loss(self, adapted: Adapted, objective: Objective) -> Tensor:
        """Each signal's loss [B]."""
        return objective.loss(self.network(self.slot_values(adapted), adapted.gate))
