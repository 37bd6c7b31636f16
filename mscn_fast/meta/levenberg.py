"""The inner loop of a network that is far from linear in its code: Levenberg-Marquardt, one signal at a time.

Losses and gradients come from the fused operators, at every point. The Gauss-Newton matrix is made anew for each
step, from a sample of the points that matter.

For a thin shape, nothing at all is nearly the right answer, and plain steps stall there. So the rarer side of a surface
counts for more, most of all at first, and a shape's steps have momentum.
"""

import torch
from torch import Tensor

from mscn_fast.meta.learner import Adapted, Learner
from mscn_fast.meta.linearisation import by_code, linearise, open_slots
from mscn_fast.meta.objective import Objective

RIDGE = 2e-3  # a code's cost is log(loss) + RIDGE * its squared length in radians
_ROWS_A_NUMBER = 12
_TRIAL_POINTS = 2048  # on which the starts are compared
_REMOTENESS = 0.2  # what a start of the median squared length adds to its log(loss)
_NEGLIGIBLE = 1e-3  # of the largest slope
_FIRST_DAMPING = 0.1
FIRST_STRESS, LAST_STRESS = 0.5, 0.1  # the powers of its rarity that a shape's target is weighted by
_MOMENTUM = 0.5
_STEPS_FROM_REST = 3  # the first ones are long, and each goes another way


def _points_a_target(objective: Objective) -> int:
    """A readout takes neighbouring points together, such as those of a ray."""
    return max(1, objective.coords.shape[-2] // objective.task.targets.shape[1])


def _matter(slopes: Tensor) -> Tensor:
    """The points whose slopes [N, C] are not negligible."""
    sizes = slopes.abs().amax(1)
    return (sizes > _NEGLIGIBLE * sizes.max()).nonzero().flatten()


class Problem:
    """One signal's."""

    def __init__(self, learner: Learner, objective: Objective, index: int) -> None:
        task, background = objective.task.select(slice(index, index + 1)), objective.background
        if isinstance(background, Tensor) and len(background) > 1:
            background = background[index : index + 1]
        self.learner, self.objective = learner, Objective(task, background, objective.surface)
        self.coords, self.gate, self.slots = task.coords.flatten(0, -2), learner.slot_gates(), open_slots(learner)
        self.free = self.slots if learner.latent_map is None else slice(None)  # the code's numbers that count
        self._generator = torch.Generator().manual_seed(0)

    def outputs(self, code: Tensor) -> Tensor:
        network = self.learner.network(self.learner.slot_values(Adapted(code[None], self.gate)), self.gate)
        return network.outputs(self.coords) + self.objective.background

    def stress(self, power: float) -> None:
        """From now on, a shape's targets are weighted by this power of their rarity."""
        if (surface := self.objective.surface) is not None:
            with torch.inference_mode(False):  # autograd must be able to save them
                self.objective.weights = surface.rarity(self.objective.task.targets) ** power

    def best_start(self) -> Tensor:
        """The one with the lowest loss; but for a shape, a start must make up for its distance from the mean code.

        A thin shape overlaps no start, so the emptiest has the lowest loss. That lies far out, where steps stall.
        """
        learner, task, group = self.learner, self.objective.task, _points_a_target(self.objective)
        weights = self.objective.weights
        if len(self.coords) == group * task.targets.shape[1]:
            chosen = torch.randperm(task.targets.shape[1], generator=self._generator)[: _TRIAL_POINTS // group + 1]
            coords = self.coords.unflatten(0, (-1, group))[chosen].flatten(0, 1)
            task = task._replace(coords=coords, targets=task.targets[:, chosen])
            weights = weights[:, chosen] if isinstance(weights, Tensor) else weights
        starts = learner.starts if learner.surface is None else torch.cat([learner.starts, 0 * learner.starts[:1]])
        outputs = learner.outputs(Adapted(starts, self.gate), task.coords.flatten(0, -2))
        costs, lengths = Objective(task, 0.0, learner.surface, weights).loss_of(outputs), starts.square().sum(1)
        if learner.surface is not None and lengths.any():
            costs = (costs + 1e-12).log() + _REMOTENESS * lengths / lengths[lengths > 0].median()
        return starts[costs.argmin()]

    def gradient(self, code: Tensor, outputs: Tensor) -> Tensor:
        """Of half the loss."""
        learner = self.learner
        with torch.inference_mode(False), torch.enable_grad():
            code, outputs = (tensor.clone().requires_grad_() for tensor in (code, outputs))
            slopes = torch.autograd.grad(self.objective.loss_of(outputs) / 2, outputs)[0][0]
            points, gate = _matter(slopes), learner.slot_gates()
            if not len(points):
                return torch.zeros_like(code)[self.free]
            network = learner.network(learner.slot_values(Adapted(code[None], gate)), gate)
            return torch.autograd.grad(network.outputs(self.coords[points]), code, slopes[points][None])[0][self.free]

    def _mix(self, outputs: Tensor) -> Tensor:
        """[N, C]: the slopes of a random sum of each target's channels, whose square is theirs on average."""
        surface, targets = self.objective.surface, self.objective.task.targets
        with torch.inference_mode(False), torch.enable_grad():
            outputs = outputs.clone().requires_grad_()
            predictions = self.objective.predictions(outputs)
            signs = (torch.randint(2, targets.shape, generator=self._generator) * 2 - 1).to(outputs)
            curvature = 1.0 if surface is None else surface.curvature(predictions.detach(), targets)
            roots = (curvature * self.objective.weights) ** 0.5
            return torch.autograd.grad(predictions, outputs, signs * roots)[0][0] / targets.numel() ** 0.5

    def gauss_newton(self, code: Tensor, outputs: Tensor) -> Tensor:
        """[K, K], of half the loss. Targets are sampled by their slopes, and weighted to make up for that."""
        learner, mix = self.learner, self._mix(outputs)
        owners = torch.arange(len(mix), device=mix.device) // _points_a_target(self.objective)
        energies = torch.bincount(owners, mix.square().sum(1)).double()
        chances = (energies * _ROWS_A_NUMBER * len(code[self.free]) / (energies.sum() + 1e-30)).clamp_max(1)
        marks = (chances.cumsum(0) + float(torch.rand((), generator=self._generator))).floor()
        is_drawn = marks.diff(prepend=marks.new_zeros(1)) > 0
        mix = mix * torch.where(is_drawn, chances.rsqrt(), 0)[owners, None].to(mix.dtype)
        points, shifts = _matter(mix), learner.slot_values(Adapted(code[None], self.gate))
        if not len(points):
            return code.new_zeros(len(code[self.free]), len(code[self.free])).double()
        by_shifts = linearise(learner, self.coords[points], self.slots, shifts, mix[points])[1]
        rows = torch.segment_reduce(by_shifts, "sum", lengths=owners[points].unique_consecutive(return_counts=True)[1])
        jacobian = by_code(learner, rows, self.slots)
        return (jacobian.T @ jacobian).double()

    def solve(self, steps: int) -> Tensor:
        """A step that raises the cost is taken back, and the next one is damped more."""
        ridge = RIDGE * self.learner.siren.omega0**2

        def judged(code: Tensor, outputs: Tensor) -> tuple[float, float]:
            loss = self.objective.loss_of(outputs) + 1e-12
            return float(loss), float(loss.log() + ridge * code.square().sum())

        self.stress(FIRST_STRESS)
        code, damping, system, push = self.best_start(), _FIRST_DAMPING, None, None
        outputs = self.outputs(code)
        for step in range(steps):
            if system is None:
                self.stress(FIRST_STRESS + (LAST_STRESS - FIRST_STRESS) * min(1.0, 2 * step / steps))
                loss, cost = judged(code, outputs)
                slope = self.gradient(code, outputs) + ridge * loss * code[self.free]
                system = self.gauss_newton(code, outputs), slope.double()
            matrix, trial = system[0].clone(), code.clone() if push is None else code + push
            matrix.diagonal().add_(ridge * loss + damping * matrix.diagonal().mean())
            trial[self.free] -= torch.linalg.solve_ex(matrix, system[1])[0].to(code.dtype)
            found = self.outputs(trial)
            if judged(trial, found)[1] < cost:
                has_momentum = self.objective.surface is not None and step + 1 >= _STEPS_FROM_REST
                push = _MOMENTUM * (trial - code) if has_momentum else None
                code, outputs, damping, system = trial, found, damping / 3, None
            else:
                damping, push = damping * (6 if push is None else 2), None
        self.objective.weights = 1.0
        return code


@torch.no_grad()
def fit(learner: Learner, objective: Objective, steps: int) -> Adapted:
    codes = [Problem(learner, objective, index).solve(steps) for index in range(len(objective.targets))]
    return Adapted(torch.stack(codes), learner.slot_gates())
