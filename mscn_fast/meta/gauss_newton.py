"""The preconditioned inner loop. Raw shifts are far from orthogonal, so plain gradient descent would crawl.

It starts at the code that is best for the linearised network. Each step then multiplies the true gradient, from the
fused operators, by the inverse of that network's Gauss-Newton matrix. The decoder needs none of this.
"""

import weakref
from collections.abc import Callable
from typing import cast

import torch
from torch import Tensor

from mscn_fast.meta.learner import Adapted, Learner
from mscn_fast.meta.linearisation import Linearisation
from mscn_fast.meta.objective import Objective

_latest = weakref.WeakKeyDictionary[Learner, Linearisation]()  # of learners that no longer change


def _linearisation(learner: Learner, coords: Tensor) -> Linearisation:
    if learner.siren.weights[0].requires_grad:
        return Linearisation(learner, coords)
    known = _latest.get(learner)
    if known is None or known.coords.shape != coords.shape or not torch.equal(known.coords, coords):
        known = _latest[learner] = Linearisation(cast(Learner, weakref.proxy(learner)), coords)
    return known


def _start_on_one_grid(learner: Learner, coords: Tensor, targets: Tensor) -> tuple[Adapted, Callable[[Tensor], Tensor]]:
    linear = _linearisation(learner, coords)
    numbers, chosen, solve = linear.fit(targets)
    gate = learner.slot_gates() if chosen is None else torch.zeros_like(numbers).scatter_(1, chosen, 1.0)
    half_rows = len(linear.origin) / 2  # the loss is a mean of squares

    def as_code(values: Tensor) -> Tensor:
        if learner.latent_map is not None:
            return values
        return values.new_zeros(len(values), learner.slots).index_copy(1, linear.slots, values)

    def newton_step(by_code: Tensor) -> Tensor:
        by_numbers = by_code if learner.latent_map is not None else by_code[:, linear.slots]
        # The ridge belongs to the loss, or many steps would undo it.
        return as_code(solve(by_numbers * half_rows + linear.regression.ridge.to(numbers.dtype) * numbers))

    return Adapted(as_code(numbers), gate), newton_step


def _start(learner: Learner, objective: Objective) -> tuple[Adapted, Callable[[Tensor], Tensor]]:
    """The linearised network's best codes, and the map from a gradient by the code to a step."""
    coords, targets = objective.coords, objective.task.targets
    if coords.ndim == 2:
        return _start_on_one_grid(learner, coords, targets)
    starts, steps = zip(*map(_start_on_one_grid, [learner] * len(coords), coords, targets[:, None]), strict=True)
    gate = torch.cat([start.gate for start in starts]) if learner.config.has_patterns else starts[0].gate

    def newton_step(by_code: Tensor) -> Tensor:
        return torch.cat([step(own) for step, own in zip(steps, by_code[:, None], strict=True)])

    return Adapted(torch.cat([start.code for start in starts]), gate), newton_step


def _code_gradient(learner: Learner, adapted: Adapted, objective: Objective) -> Tensor:
    by_slots = learner.slot_gradient(adapted, objective)
    by_slots = by_slots if adapted.gate is None else by_slots * adapted.gate
    return by_slots if learner.latent_map is None else by_slots @ learner.latent_map


def adapt(learner: Learner, objective: Objective, steps: int) -> Adapted:
    """Differentiable where autograd is on. The start and the preconditioner count as constants."""
    adapted, newton_step = _start(learner, objective)
    for _ in range(steps):
        adapted = adapted._replace(code=adapted.code - newton_step(_code_gradient(learner, adapted, objective)))
    return adapted


@torch.no_grad()
def fit(learner: Learner, objective: Objective, steps: int) -> Adapted:
    """For encoding. A step that raises a signal's loss is taken back, and its next ones are shorter."""
    adapted, newton_step = _start(learner, objective)
    if not steps:
        return adapted
    loss = learner.loss(adapted, objective)
    # A signal unlike any in training can ask for shifts so large that the linearisation is no guide.
    signals = 1 if objective.coords.ndim == 2 else len(loss)
    unchanged = objective.loss_of(learner.outputs(Adapted(adapted.code[:signals] * 0, None), objective.coords))
    rate = torch.where(loss <= unchanged, 1.0, 0.25)
    adapted.code.masked_fill_((rate < 1)[:, None], 0)
    loss = torch.fmin(loss, unchanged)
    for _ in range(steps):
        step = newton_step(_code_gradient(learner, adapted, objective))
        trial = adapted._replace(code=adapted.code - rate[:, None] * step)
        trial_loss = learner.loss(trial, objective)
        is_better = trial_loss < loss
        adapted = adapted._replace(code=torch.where(is_better[:, None], trial.code, adapted.code))
        loss, rate = torch.where(is_better, trial_loss, loss), torch.where(is_better, rate, rate / 4)
    return adapted
