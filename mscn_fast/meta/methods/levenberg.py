"""Levenberg-Marquardt on the codes of a batch of signals, for a network that is far from linear.

The fused operators give the losses, and each step's normal equations from a sample of the points that matter. For a
thin shape, nothing at all is nearly the right answer, and plain steps stall there. So the rarer side of a surface
counts for more, most of all at first, and a shape's steps have momentum.

Where only shortfalls count, most of a shape's points are far from having one. Steps are then taken on a weighted
sample that has few of those, and that is drawn again from time to time. Where every error counts, such a sample costs
distance fields 0.01 of IoU. All signals use the same random numbers, so that none depends on its batch.
"""

import copy
import weakref

import torch
from torch import Tensor
from torch.nn import functional

from mscn_fast.meta.learner import Adapted, Learner
from mscn_fast.meta.linearisation import open_slots
from mscn_fast.meta.objective import Objective
from mscn_fast.ops.network.jacobians import normal_equations

RIDGE = 2e-3  # a code's cost is log(loss) + RIDGE * its squared length in radians
FIRST_STRESS, LAST_STRESS = 0.5, 0.1  # the powers of its rarity that a shape's target is weighted by
_ROWS_A_NUMBER = 16
_WORKING_POINTS_A_NUMBER = 32
_FIRST_SURVEY, _SURVEY_EVERY = 2, 5  # in steps. A survey looks at all points, and draws the sample again
_REACH = 0.15  # of the margin: a point with so much slack is drawn half as often
_TRIAL_POINTS = 2048  # on which the starts are compared
_REMOTENESS = 0.2  # what a start of the median squared length adds to its log(loss)
_NEGLIGIBLE = 1e-3  # of the largest slope
_FIRST_DAMPING = 0.1
_MOMENTUM = 0.5
_STEPS_FROM_REST = 3  # the first ones are long, and each goes another way
_latest_trial = weakref.WeakKeyDictionary[Learner, tuple[Tensor, Tensor, Tensor]]()  # coords, starts and outputs


def _taken(values: Tensor, places: Tensor, group: int = 1) -> Tensor:
    """From [N, C] or [B, N, C], each signal's `places` [B, M] among groups of points."""
    groups = values.expand(len(places), -1, -1).unflatten(1, (-1, group))
    return groups.gather(1, places[:, :, None, None].expand(-1, -1, *groups.shape[2:])).flatten(1, 2)


def _without_negligible(slopes: Tensor) -> Tensor:
    sizes = slopes.abs().amax(2, keepdim=True)
    return slopes * (sizes > _NEGLIGIBLE * sizes.amax(1, keepdim=True))


def _outputs_of_starts(learner: Learner, starts: Tensor, coords: Tensor) -> Tensor:
    known = None if learner.siren.weights[0].requires_grad else _latest_trial.get(learner)
    if known is None or not (torch.equal(known[0], coords) and torch.equal(known[1], starts)):
        outputs = learner.outputs(Adapted(starts, learner.slot_gates()), coords)
        known = _latest_trial[learner] = coords, starts.clone(), outputs
    return known[2]


class Problems:
    def __init__(self, learner: Learner, objective: Objective) -> None:
        self.learner, self.gate, self.slots = learner, learner.slot_gates(), open_slots(learner)
        self.objective, targets = copy.copy(objective), objective.task.targets
        self.free = self.slots if learner.latent_map is None else torch.arange(learner.code_size, device=learner.device)
        self._group = max(1, objective.coords.shape[-2] // targets.shape[1])  # a readout's points, such as a ray's
        self._rarity = None if objective.surface is None else objective.surface.rarity(targets)
        self._shares: Tensor | float = 1.0  # for which the targets stand
        self._weights, self._biases = list(learner.siren.weights), list(learner.siren.biases)
        self._generator = torch.Generator().manual_seed(0)

    def outputs(self, codes: Tensor) -> Tensor:
        network = self.learner.network(self.learner.slot_values(Adapted(codes, self.gate)), self.gate)
        return network.outputs(self.objective.coords) + self.objective.background

    def stress(self, power: float) -> None:
        """From now on, a shape's targets are weighted by this power of their rarity."""
        if self._rarity is not None:
            with torch.inference_mode(False):  # autograd must be able to save them
                self.objective.weights = self._rarity**power * self._shares

    def _drawn(self, sizes: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """Places [B, count] by their `sizes` [B, N], and weights that keep sums unbiased (Duffield et al., 2007)."""
        if count >= sizes.shape[1]:
            return torch.arange(sizes.shape[1], device=sizes.device).expand_as(sizes), torch.ones_like(sizes)
        luck = 1 - torch.rand(sizes.shape[1], generator=self._generator).to(sizes)
        bar, places = (sizes / luck).topk(count + 1, sorted=False)
        bar, last = bar.min(1, keepdim=True)
        places = places.scatter(1, last, places[:, -1:])[:, :-1]
        return places, (bar / sizes.gather(1, places).clamp_min(1e-30)).clamp_min(1)

    def best_starts(self) -> Tensor:
        """Those with the lowest loss; but for a shape, a start must make up for its distance from the mean code.

        A thin shape overlaps no start, so the emptiest has the lowest loss. That lies far out, where steps stall.
        """
        learner, task, weights, group = self.learner, self.objective.task, self.objective.weights, self._group
        starts = learner.starts if learner.surface is None else torch.cat([learner.starts, 0 * learner.starts[:1]])
        if task.coords.shape[-2] == group * task.targets.shape[1]:
            chosen = torch.randperm(task.targets.shape[1], generator=self._generator)[: _TRIAL_POINTS // group + 1]
            coords = task.coords.unflatten(-2, (-1, group))[..., chosen, :, :].flatten(-3, -2)
            task = task._replace(coords=coords, targets=task.targets[:, chosen])
            weights = weights[:, chosen] if isinstance(weights, Tensor) else weights

        def losses(index: int) -> Tensor:
            own, weight = (
                task.select(slice(index, index + 1)),
                weights[index] if isinstance(weights, Tensor) else weights,
            )
            outputs = _outputs_of_starts(learner, starts, own.coords.flatten(0, -2))
            return Objective(own, 0.0, learner.surface, weight).loss_of(outputs)

        costs, lengths = torch.stack([*map(losses, range(len(task.targets)))]), starts.square().sum(1)
        if learner.surface is not None and lengths.any():
            costs = (costs + 1e-12).log() + _REMOTENESS * lengths / lengths[lengths > 0].median()
        return starts[costs.argmin(1)]

    def _working_set(self, codes: Tensor | None, count: int) -> "Problems":
        """A shape's problems on a sample of its points: by their slack at these `codes`, or else by their rarity."""
        whole, surface, targets = self.objective, self.objective.surface, self.objective.task.targets
        assert surface is not None and self._rarity is not None
        sizes = self._rarity**FIRST_STRESS
        if codes is not None:
            slack = surface.slack(self.outputs(codes), targets) / (_REACH * surface.margin + 1e-12)
            nearness = (1 - slack.clamp_max(0) / 2) / (1 + slack.clamp_min(0).square())
            sizes = self._rarity**LAST_STRESS * nearness
        places, shares = self._drawn(sizes.amax(2), count)
        part = copy.copy(self)
        with torch.inference_mode(False):
            task = whole.task._replace(coords=_taken(whole.coords, places), targets=_taken(targets, places))
            background = _taken(whole.background, places) if isinstance(whole.background, Tensor) else whole.background
        part.objective, part._rarity = Objective(task, background, surface), _taken(self._rarity, places)
        part._shares = shares[..., None] * (count / targets.shape[1])
        return part

    def gradients(self, codes: Tensor, outputs: Tensor) -> Tensor:
        """Of half of each loss."""
        learner = self.learner
        with torch.inference_mode(False), torch.enable_grad():
            codes, outputs = (tensor.clone().requires_grad_() for tensor in (codes, outputs))
            slopes = _without_negligible(torch.autograd.grad(self.objective.loss_of(outputs).sum() / 2, outputs)[0])
            matters, gate = slopes.any(2), learner.slot_gates()
            network = learner.network(learner.slot_values(Adapted(codes, gate)), gate)
            if 2 * (most := max(1, int(matters.sum(1).max()))) > matters.shape[1]:
                return torch.autograd.grad(network.outputs(self.objective.coords), codes, slopes)[0][:, self.free]
            places = matters.byte().argsort(dim=1, descending=True, stable=True)[:, :most]
            found = network.outputs(_taken(self.objective.coords, places))
            return torch.autograd.grad(found, codes, _taken(slopes, places))[0][:, self.free]

    def _mix(self, outputs: Tensor) -> Tensor:
        """[B, N, C]: the slopes of a random sum of each target's channels, whose square is theirs on average."""
        surface, targets = self.objective.surface, self.objective.task.targets
        with torch.inference_mode(False), torch.enable_grad():
            outputs = outputs.clone().requires_grad_()
            predictions = self.objective.predictions(outputs)
            signs = (torch.randint(2, targets.shape[1:], generator=self._generator) * 2 - 1).to(outputs)
            curvature = 1.0 if surface is None else surface.curvature(predictions.detach(), targets)
            roots = (signs * (curvature * self.objective.weights) ** 0.5).expand_as(predictions)
            return torch.autograd.grad(predictions, outputs, roots)[0] / targets[0].numel() ** 0.5

    def _products(self, codes: Tensor, mix: Tensor, sizes: Tensor, wanted: Tensor) -> tuple[Tensor, Tensor]:
        """J^T J and J^T wanted, by the code. Targets are sampled by their `sizes`, and weighted to make up for that."""
        learner, siren, group = self.learner, self.learner.siren, self._group
        places, weights = self._drawn(sizes, round(_ROWS_A_NUMBER * len(self.free)))
        mix = _taken(mix, places, group) * weights.sqrt_().repeat_interleave(group, 1)[..., None]
        coords, mix = _taken(self.objective.coords, places, group), _without_negligible(mix) if group > 1 else mix
        shifts = learner.slot_values(Adapted(codes, self.gate)).view(-1, siren.depth, siren.width)
        network = self._weights, self._biases, shifts, siren.omega0, self.slots
        products = normal_equations(coords, mix, *network, wanted.gather(1, places) * weights, learner.backend).double()
        matrices, slopes = products[:, :-1, :-1], products[:, -1, :-1]
        gate = slopes.new_ones(len(self.slots)) if self.gate is None else self.gate[self.slots].double()
        if learner.latent_map is None:
            return matrices * (gate[:, None] * gate), slopes * gate
        to_shifts = gate[:, None] * learner.latent_map[self.slots]
        return to_shifts.T @ matrices @ to_shifts, slopes @ to_shifts

    def gauss_newton(self, codes: Tensor, outputs: Tensor) -> Tensor:
        """[B, K, K], of half of each loss."""
        energies = (mix := self._mix(outputs)).square().unflatten(1, (-1, self._group)).sum((2, 3))
        return self._products(codes, mix, energies, torch.zeros_like(energies))[0]

    def sampled_system(self, codes: Tensor, outputs: Tensor) -> tuple[Tensor, Tensor]:
        """A shape's `gauss_newton` and `gradients` from one pass over one sample, which favours large errors."""
        surface, targets = self.objective.surface, self.objective.task.targets
        assert surface is not None
        weights = self.objective.weights / targets[0].numel()
        energies, slopes = surface.curvature(outputs, targets) * weights, surface.slopes(outputs, targets) * weights
        sizes = functional.normalize(energies, 1, eps=1e-30) + functional.normalize(slopes.abs(), 1, eps=1e-30)
        mix = energies.sqrt()
        return self._products(codes, mix, sizes[..., 0], (slopes / mix.clamp_min(1e-30))[..., 0])

    def solve(self, steps: int) -> Tensor:
        """A step that raises a signal's cost is taken back, and its next one is damped more."""
        ridge, surface, task = RIDGE * self.learner.siren.omega0**2, self.objective.surface, self.objective.task
        count = _WORKING_POINTS_A_NUMBER * len(self.free)
        is_sampled = (
            surface is not None
            and surface.weight == 1
            and task.readout is None
            and task.targets.shape[1:].numel() == task.targets.shape[1] > 2 * count
        )

        def judged(codes: Tensor, outputs: Tensor) -> tuple[Tensor, Tensor]:
            losses = part.objective.loss_of(outputs)[:, None] + 1e-12
            return losses, losses.log() + ridge * codes.square().sum(1, keepdim=True)

        self.stress(FIRST_STRESS)
        codes, part = self.best_starts(), self
        damping, push = codes.new_full((len(codes), 1), _FIRST_DAMPING), torch.zeros_like(codes)
        for step in range(steps):
            is_due = step == _FIRST_SURVEY or (step > _FIRST_SURVEY and step % _SURVEY_EVERY == 1)
            if not step or (is_sampled and is_due):
                part = self._working_set(codes if step else None, count) if is_sampled else self
                outputs = part.outputs(codes)
            part.stress(FIRST_STRESS + (LAST_STRESS - FIRST_STRESS) * min(1.0, 2 * step / steps))
            if is_sampled:
                matrices, slopes = part.sampled_system(codes, outputs)
            else:
                matrices, slopes = part.gauss_newton(codes, outputs), part.gradients(codes, outputs)
            losses, costs = judged(codes, outputs)
            slopes, diagonals = slopes + ridge * losses * codes[:, self.free], matrices.diagonal(0, 1, 2)
            diagonals.add_(ridge * losses + damping * diagonals.mean(1, keepdim=True))
            change = torch.cholesky_solve(slopes.double()[..., None], torch.linalg.cholesky_ex(matrices)[0])[..., 0]
            trial = (codes + push).index_add_(1, self.free, change.nan_to_num().to(codes.dtype), alpha=-1)
            found = part.outputs(trial)
            is_better = judged(trial, found)[1] < costs
            damping = damping * torch.where(is_better, 1 / 3, torch.where(push.any(1, keepdim=True), 2, 6))
            momentum = _MOMENTUM * (surface is not None and step + 1 >= _STEPS_FROM_REST)
            push = torch.where(is_better, momentum * (trial - codes), 0)
            codes, outputs = torch.where(is_better, trial, codes), torch.where(is_better[..., None], found, outputs)
        return codes
