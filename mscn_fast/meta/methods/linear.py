"""The linear method: a start from the meta-objective of the linearised network, and a Gauss-Newton inner loop.

For small shifts the network is linear in them, with a Jacobian that all signals share. The best codes are then a
ridge regression. So a step sees hundreds of signals for the price of a few, and needs no second derivative: at the
best codes, their own dependence on the weights adds nothing to the gradient.

Raw shifts are far from orthogonal, so plain gradient descent would crawl. The inner loop starts at the code that is
best for the linearised network. Each step then multiplies the true gradient, from the fused operators, by the inverse
of that network's Gauss-Newton matrix. The decoder needs none of this.
"""

import math
import weakref
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, ClassVar, cast

import torch
from torch import Tensor, nn

from mscn_fast.config import Config
from mscn_fast.meta.gate_schedule import GateSchedule
from mscn_fast.meta.learner import Adapted, Learner
from mscn_fast.meta.linearisation import Linearisation, by_code, linearise, open_slots
from mscn_fast.meta.methods.base import EXTRA_STEPS, LEARNED_DESCENT, Method
from mscn_fast.meta.objective import Objective
from mscn_fast.meta.regression import Regression
from mscn_fast.meta.sampling import Sample, Survey, mixed, where_active
from mscn_fast.meta.stages import META, PROBES, WARM_START, GatedStage, Step
from mscn_fast.signals import Task
from mscn_fast.signals.batches import task_of

if TYPE_CHECKING:
    from mscn_fast.training.data.batches import Dataset
    from mscn_fast.training.run.distributed import World
    from mscn_fast.training.run.loop import Run

_ROWS_A_NUMBER = 3  # with fewer, the regression would fit the sample and not the signal
_ROWS_A_NUMBER_OF_A_SHAPE = 16  # most of its points are in empty space, and say nothing
_ROUNDS_WITH_GAPS = 4
_CHOOSING_BATCH, _SURVEYED_ITEMS = 64, 256
_EASIEST = 0.1  # of the mean error: a signal that is nearly exact does not outweigh the rest
_latest = weakref.WeakKeyDictionary[Learner, Linearisation]()  # of learners that no longer change


def _points(learner: Learner, data: "Dataset") -> int:
    rows = _ROWS_A_NUMBER if learner.surface is None else _ROWS_A_NUMBER_OF_A_SHAPE
    least = math.ceil(rows * (learner.config.code_size or learner.slots) / data.modality.outputs)
    return max(learner.config.training.warm_start_points, least)


def _survey(learner: Learner, data: "Dataset", step: Step) -> Survey:
    random = step.random(6)
    return Survey.of(data, data.pick(random.random(_SURVEYED_ITEMS).tolist()), random, _points(learner, data))


def _draw(learner: Learner, data: "Dataset", step: Step, signals: int, survey: Survey, world: "World") -> Sample:
    """On this process's share of the points, where any signal has a value."""
    training, random, points = learner.config.training, step.random(4), _points(learner, data)
    items = data.pick(random.random(signals).tolist())
    mixing = data.mixing_for(training.mixing, learner.config.code_size or learner.slots)
    coords, unit, weights = where_active(
        data, items, random, points, survey, training.warm_start_between, mixing, slice(world.rank, None, world.size)
    )
    if unit[0].isnan().any() and (is_present := ~unit[..., 0].isnan().all(0)).any():
        coords, unit = coords[is_present], unit[:, is_present]
        weights = None if weights is None else weights[is_present]
    return Sample(coords, unit, weights)


def _linear_problem(learner: Learner, sample: Sample, slots: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The targets [B, N * C], the outputs without shifts, and their Jacobian by the shifts, all with weighted rows."""
    targets = sample.unit.flatten(1).to(learner.device)
    origin, by_shifts = linearise(learner, sample.coords.to(learner.device), slots)
    if sample.weights is None:
        return targets, origin, by_shifts
    scales = sample.weights.sqrt().repeat_interleave(sample.unit.shape[2]).to(learner.device)
    return targets * scales, origin * scales, by_shifts * scales[:, None]


def _solver(
    learner: Learner, regression: Regression, correlations: Tensor, world: "World"
) -> Callable[[Tensor], Tensor]:
    """From `correlations` to codes. Each process solves for its own signals."""
    config, share = learner.config, world.shard(len(correlations))
    own = slice(share.start, share.stop)
    solve = regression.solver(
        regression.choose(correlations[own], config.sparsity.budget) if config.has_patterns else None
    )

    def together(rows: Tensor) -> Tensor:
        codes = torch.zeros_like(rows)
        codes[own] = solve(rows[own])
        world.all_reduce([codes])
        return codes

    return together if world.size > 1 else solve


def _regress(learner: Learner, columns: Tensor, changes: Tensor, world: "World") -> tuple[Regression, Tensor, Tensor]:
    """With the best codes [B, K] and what they leave of the `changes`, in place.

    A missing value counts as what the others suggest. The other processes of the `world` have other rows.
    """
    config, gram, correlations = learner.config, columns.T @ columns, changes @ columns
    if gaps := correlations.sum().isnan().to(changes.dtype):
        correlations = changes.nan_to_num(0.0) @ columns
    world.all_reduce([gram, correlations, gaps])
    regression = Regression(columns, config.ridge, config.adapts_weights, gram)
    solve = _solver(learner, regression, correlations, world.close)
    for _ in range(_ROUNDS_WITH_GAPS - 1 if gaps else 0):
        filled = torch.where(changes.isnan(), solve(correlations) @ columns.T, changes)
        world.all_reduce([correlations := filled @ columns])
    codes = solve(correlations)
    left = changes.addmm_(codes, columns.T, alpha=-1)
    return regression, codes, left.nan_to_num_(0.0) if gaps else left


class _WithGradients(torch.autograd.Function):
    """A loss whose gradients by two tensors are known."""

    @staticmethod
    def forward(context: Any, loss: Tensor, first: Tensor, second: Tensor, *gradients: Tensor) -> Tensor:
        context.gradients = gradients
        return loss.clone()

    @staticmethod
    def backward(context: Any, factor: Tensor) -> tuple[Tensor | None, ...]:
        return None, *(gradient * factor for gradient in context.gradients), None, None


class LinearStart(GatedStage):
    """Processes share the points of each step. They add up their products, and so all find the same codes."""

    optimiser, goes_on = "soap", True

    def __init__(self, schedule: GateSchedule, data: "Dataset", world: "World") -> None:
        super().__init__(schedule)
        self.data, self.world, self.rate = data, world, self.learner.config.training.warm_start_rate
        if self.learner.gates is not None:
            self.learner.gates.frozen = True  # no noise

    def prepare(self, fresh: bool, has_time: Callable[[], bool]) -> None:
        self._survey = _survey(self.learner, self.data, Step((self.learner.config.training.seed,), 0.0))
        if fresh:
            self.schedule.open_all()

    def groups(self) -> list[tuple[Iterable[Tensor], float]]:
        learner = self.learner
        (first, *hidden, head), biases = learner.siren.weights, list(learner.siren.biases)[:-1]
        unit = 1 / learner.siren.omega0
        maps = [tensor for tensor in (learner.latent_map, learner.mean_head) if tensor is not None]
        return [([first], 10 * unit), (hidden, unit), (biases, 3 * unit), ([head], 0.3 * unit), (maps, 0.3)]

    def loss(self, step: Step) -> Tensor:
        learner, training = self.learner, self.learner.config.training
        signals = (
            min(training.warm_start_batch, _CHOOSING_BATCH)
            if learner.config.has_patterns
            else training.warm_start_batch
        )
        slots, world = open_slots(learner), self.world
        sample = _draw(learner, self.data, step, signals, self._survey, world)
        targets, origin, by_shifts = _linear_problem(learner, sample, slots)
        jacobian = by_code(learner, by_shifts, slots)
        with torch.no_grad():
            regression, codes, residuals = _regress(learner, jacobian.detach(), targets - origin, world)
            errors, rows = residuals.norm(dim=1).square_(), residuals.new_tensor(len(jacobian))
            energies = by_shifts.square().sum(0) if learner.latent_map is not None else errors[:0]
            world.all_reduce([errors, rows, energies])
            errors /= rows
            # Each signal's error counts relative to itself, as in a mean of PSNRs.
            weights = 2 / ((errors + _EASIEST * errors.mean() + 1e-12) * rows * len(errors))
            # The ridge grows with the Jacobian, so the loss does not depend on its scale.
            shrinking = jacobian * regression.spread(weights @ codes.square())
            by_jacobian = shrinking.addmm_(residuals.T, codes * -weights[:, None])
            if self._is_choosing(len(slots)):
                latents = learner.latent_map
                saving = (
                    regression.savings(codes)
                    if latents is None
                    else (codes @ latents[slots].T).square().mean(0) * energies
                )
                self.schedule.shut_weakest(step.progress, slots, saving / rows)
        return _WithGradients.apply(errors.mean() / world.size, jacobian, origin, by_jacobian, -weights @ residuals)

    def _is_choosing(self, slots: int) -> bool:
        sparsity = self.learner.config.sparsity
        return not (
            self.learner.gates is None or self.schedule.settled or sparsity.per_signal or slots <= sparsity.budget
        )

    def after_gradient(self, step: Step) -> None:
        pass

    def finish(self) -> None:
        self.schedule.shut_weakest(1.0)


@torch.no_grad()
def scale_shifts(learner: Learner, data: "Dataset", step: Step, world: "World") -> None:
    """Makes a typical shift the preset's: a larger head gives the same linear map with less curvature."""
    slots, training = open_slots(learner), learner.config.training
    sample = _draw(learner, data, step, _CHOOSING_BATCH, _survey(learner, data, step), world)
    targets, origin, by_shifts = _linear_problem(learner, sample, slots)
    codes = _regress(learner, by_code(learner, by_shifts, slots), targets - origin, world)[1]
    shifts = codes if learner.latent_map is None else codes @ learner.latent_map[slots].T
    typical = float(shifts.norm() / shifts.count_nonzero().clamp_min(1).sqrt()) * learner.siren.omega0
    learner.siren.weights[-1].mul_(max(typical, training.warm_start_shift) / training.warm_start_shift)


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


class Linear(Method):
    later_shares: ClassVar = {PROBES: 0.0}
    ignores = (*LEARNED_DESCENT, "precision", "warm_start_grey")
    is_linear = has_own_basis = True

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self.stages = {WARM_START: 80.0, META: 4.0}
        if config.adapts_weights:  # MAML would carry every weight of a wide network for each signal
            del self.stages[META]

    @property
    def is_slow(self) -> bool:
        return False

    def add_state(self, learner: Learner, generator: torch.Generator) -> None:
        super().add_state(learner, generator)
        learner.mean_head = nn.Parameter(torch.zeros_like(learner.siren.weights[-1]))

    def start(self, schedule: GateSchedule, data: "Dataset", run: "Run") -> None:
        run.optimise(WARM_START, LinearStart(schedule, data, run.world), self.start_steps)
        scale_shifts(schedule.learner, data, run.step_for("shifts"), run.world)

    @property
    def meta_rate(self) -> float:
        """The start relies on cancellation, so it bears only steps that suit its shifts."""
        return self.config.training.rate * self.config.training.warm_start_shift

    @property
    def meta_precision(self) -> str:
        """Its shifts are too small for anything else."""
        return "fp32"

    def draw_tasks(self, data: "Dataset", step: Step, places: range, may_mix: bool = True) -> tuple[Task, Task]:
        """The preconditioner needs signals to share their points."""
        config = self.config
        if not config.signal.points:
            return super().draw_tasks(data, step, places)
        random, points = step.random(4), max(config.signal.points, 4 * config.code_size)
        items = data.pick(random.random(max(config.training.batch, places.stop)).tolist())
        coords, unit = data.on_common_points(items, random, 2 * points)
        unit = mixed(coords, unit, random, data.mixing_for(config.training.mixing * may_mix, config.code_size))
        unit = unit[torch.tensor(places) % len(unit)]
        if len(coords) < 2 * points:
            task = task_of([coords], unit)
            return task, task
        return task_of([coords[:points]], unit[:, :points]), task_of([coords[points:]], unit[:, points:])

    def adapt(self, learner: Learner, objective: Objective, noise: Tensor | None) -> Adapted:
        return adapt(learner, objective, self.config.adaptation.steps)

    def gauss_newton_matrix(self, learner: Learner, data: "Dataset", run: "Run") -> Tensor:
        item, signal = data.items[0], self.config.signal
        coords = data.modality.coordinates(signal.patch_grid if signal.patch else item.grid, item.side)
        linear = Linearisation(learner, coords.to(learner.device))
        return linear.regression.gram.cpu() * (data.values_a_code / len(linear.origin))

    def steps_for(self, effort: int) -> int:
        return super().steps_for(effort) + EXTRA_STEPS[effort]

    def fit(self, learner: Learner, task: Task, steps: int) -> Adapted:
        return fit(learner, learner.objective(task), steps)
