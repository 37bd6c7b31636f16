"""The paper's method: MAML from a random network, with gradient descent at learned rates as its inner loop."""

from types import MappingProxyType
from typing import ClassVar

import torch
from torch import Tensor, nn

from mscn_fast.meta.learner import Adapted, Learner
from mscn_fast.meta.methods.base import Method
from mscn_fast.meta.objective import Objective
from mscn_fast.meta.pruning import prune
from mscn_fast.meta.stages import META
from mscn_fast.nn.gates import top_k_mask
from mscn_fast.signals import Task

_RETRIES = 4
_PRUNING_ROUNDS = 10


def _code_gradient(learner: Learner, by_slots: Tensor, gate: Tensor | None) -> Tensor:
    # With gates of its own, a signal's shut slots must move too, or none could ever show that it is worth opening.
    if gate is not None and learner.form.gates_gradient and not learner.config.sparsity.per_signal:
        by_slots = by_slots * gate
    return by_slots if learner.latent_map is None else by_slots @ learner.latent_map


def _standardised(gradient: Tensor) -> Tensor:
    """So that one learned rate suits any scale of loss."""
    centred = gradient - gradient.mean(1, keepdim=True)
    variance = gradient.var(1, keepdim=True, correction=0)
    return centred * (variance + 1e-30).rsqrt().detach()


def _own_gates(learner: Learner, log_alpha: Tensor, noise: Tensor | None, count: int) -> Tensor:
    assert learner.gates is not None
    if learner.gates.stochastic:
        sampled: Tensor = learner.gates(noise, log_alpha)
        return sampled
    soft = log_alpha.sigmoid()
    return top_k_mask(log_alpha, count) + (soft - soft.detach())


def adapt(
    learner: Learner,
    objective: Objective,
    steps: int,
    noise: Tensor | None = None,
    *,
    ema: float = 1.0,
    rate_factor: float = 1.0,
) -> Adapted:
    """Gradient descent on the codes, from zero. Differentiable where autograd is on; it never waits for the device."""
    code = objective.targets.new_zeros(len(objective.targets), learner.code_size)
    average = code
    rate, gate = learner.inner_rate() * rate_factor, learner.slot_gates(noise)
    if learner.gates is not None and learner.gate_rate is not None:
        log_alpha = learner.gates.log_alpha.expand(len(code), -1)
        count = learner.config.sparsity.budget or learner.open_gates()
    for step in range(steps):
        by_slots = learner.slot_gradient(Adapted(code, gate), objective, at_zero=step == 0)
        code = code - rate * _code_gradient(learner, by_slots, gate)
        average = code if ema == 1 else average.lerp(code, ema)
        if learner.gate_rate is not None and step < max(1, steps - 1):
            # The last step leaves the gates alone, and fits the code to them.
            by_gates = _standardised(code * by_slots)
            log_alpha = log_alpha - learner.gate_rate.exp() * by_gates
            gate = _own_gates(learner, log_alpha, noise, count)
    return Adapted(average, gate)


def _adapt_by_adam(learner: Learner, objective: Objective, steps: int, rate_factor: float) -> Adapted:
    """The paper's test protocol for unstructured sparsity; the pruning baselines prune here."""
    config = learner.config
    code = objective.targets.new_zeros(len(objective.targets), learner.code_size)
    optimiser = torch.optim.Adam([code], config.adaptation.test_adam_rate * rate_factor, fused=True)
    gate = learner.slot_gates()
    rounds = {
        "one-shot": [steps],
        "iterative": [max(1, steps * (r + 1) // (_PRUNING_ROUNDS + 1)) for r in range(_PRUNING_ROUNDS)],
    }
    prunings = rounds.get(config.sparsity.method, [])
    for step in range(1, steps + 1):
        by_slots = learner.slot_gradient(Adapted(code, gate), objective, at_zero=step == 1)
        code.grad = _code_gradient(learner, by_slots, gate)
        optimiser.step()
        if step in prunings:
            done = sum(at <= step for at in prunings) / len(prunings)
            count = round(learner.slots * (config.sparsity.budget / learner.slots) ** done)
            assert gate is not None
            gate = prune(learner.slot_values(Adapted(code, gate)).abs(), gate > 0, count, learner.form.sizes).float()
    return Adapted(code.detach(), gate)


def is_worse(after: Tensor, before: Tensor) -> Tensor:
    return ~(after <= before * 1.01 + 1e-8)


class Descent(Method):
    stages = MappingProxyType({META: 110.0})
    ignores: ClassVar[tuple[str, ...]] = ("warm_start_*", "mixing")

    def add_state(self, learner: Learner, generator: torch.Generator) -> None:
        adaptation = self.config.adaptation
        initial = torch.empty(learner.code_size).uniform_(*adaptation.rate, generator=generator)
        typical_rate = 1.0 if adaptation.meta_sgd == "clamped" else sum(adaptation.rate) / 2
        # So that a rate moves the shifts as far with a latent map as without.
        learner.register_buffer("rate_scale", torch.tensor(learner.latent_gain**-2 * typical_rate))
        if adaptation.meta_sgd != "off":
            learner.rate = nn.Parameter(initial if adaptation.meta_sgd == "clamped" else torch.zeros_like(initial))
        if self.config.sparsity.per_signal:
            learner.gate_rate = nn.Parameter(torch.zeros(()))

    def adapt(self, learner: Learner, objective: Objective, noise: Tensor | None) -> Adapted:
        return adapt(learner, objective, self.config.adaptation.steps, noise)

    @torch.no_grad()
    def fit(self, learner: Learner, task: Task, steps: int, attempt: int = 0) -> Adapted:
        """A signal that ends worse than it began is fitted again with smaller steps."""
        config, rate_factor, objective = self.config, 0.25**attempt, learner.objective(task)
        if config.adaptation.test_adam_rate:
            adapted = _adapt_by_adam(learner, objective, steps, rate_factor)
        else:
            adapted = adapt(learner, objective, steps, ema=config.adaptation.ema, rate_factor=rate_factor)
        if config.network.centred and objective.is_plain:
            before = objective.targets.square().mean((1, 2))
        else:
            before = learner.loss(Adapted(torch.zeros_like(adapted.code), adapted.gate), objective)
        diverged = is_worse(learner.loss(adapted, objective), before)
        if attempt == _RETRIES:
            adapted.code[diverged] = 0
        elif diverged.any():
            again = self.fit(learner, task.select(diverged), steps, attempt + 1)
            adapted.code[diverged] = again.code
            if config.has_patterns and adapted.gate is not None and again.gate is not None:
                adapted.gate[diverged] = again.gate
        return adapted
