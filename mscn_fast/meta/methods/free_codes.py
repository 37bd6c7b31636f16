"""Training in which each item keeps a code of its own from one visit to the next, as in DeepSDF's auto-decoder.

That is an inner loop which never starts anew. Where it has converged, the code's dependence on the weights adds
nothing to the meta-gradient, so a step needs first derivatives alone, and the shifts may be of any size.
No MAML follows. The encoder's inner loop is in `levenberg`.
"""

from collections.abc import Callable, Iterable, Sequence
from types import MappingProxyType
from typing import TYPE_CHECKING, ClassVar

import torch
from torch import Tensor, nn

from mscn_fast.core import internals
from mscn_fast.meta.gate_schedule import GateSchedule
from mscn_fast.meta.learner import Adapted, Learner
from mscn_fast.meta.linearisation import open_slots
from mscn_fast.meta.methods.base import LEARNED_DESCENT, Method
from mscn_fast.meta.methods.levenberg import RIDGE, Problems
from mscn_fast.meta.sampling import thinned
from mscn_fast.meta.stages import CODES, HELD_OUT, PROBES, WARM_START, GatedStage, Step
from mscn_fast.signals import Signal, Task

if TYPE_CHECKING:
    from mscn_fast.training.data.batches import Dataset
    from mscn_fast.training.run.distributed import World
    from mscn_fast.training.run.loop import Run

_MOST_ROWS = 1 << 14
_CODE_RATE = 0.05  # radians
_RENEWAL = 16  # steps between preconditioners
_DAMPING = 0.02
_CLUSTERING_ROUNDS, _STARTS = 10, 32
_TIMES_THE_STEPS = (1, 1, 1, 2, 4)  # by effort; the fit goes on gaining for long
_MOST_PROBES, _PROBING_STEPS = 32, 4
_MOST_MATRIX_FLOATS = 1 << 22  # of the signals that are fitted together


class CodeTable(nn.Module):
    """The codes and their optimiser: steps of one length for each item, in a metric that all items share."""

    codes: Tensor
    owners: Tensor  # the item that a row is for, or -1
    energies: Tensor  # each row's mean squared gradient
    fisher: Tensor  # the mean outer product of unit gradients
    whitening: Tensor

    def __init__(self, rows: int, size: int) -> None:
        super().__init__()
        self.register_buffer("codes", torch.zeros(rows, size))
        self.register_buffer("owners", torch.full((rows,), -1))
        self.register_buffer("energies", torch.zeros(rows))
        self.register_buffer("fisher", torch.eye(size))
        self.register_buffer("whitening", torch.eye(size))

    def claim(self, numbers: Tensor) -> Tensor:
        """The rows of these items. One that takes another's row starts from the mean."""
        rows = numbers % len(self.codes)
        taken = rows[self.owners[rows] != numbers]
        self.codes[taken], self.energies[taken], self.owners[rows] = 0, 0, numbers
        return rows

    def in_use(self) -> Tensor:
        return self.codes[self.owners >= 0]

    def descend(self, rows: Tensor, gradients: Tensor, rate: float) -> None:
        directions = nn.functional.normalize(gradients, dim=1, eps=1e-30)
        self.fisher.addmm_(directions.T, directions, beta=0.98, alpha=0.02 * len(self.fisher) / len(rows))
        whitened = gradients @ self.whitening
        latest, before = whitened.square().mean(1), self.energies[rows]
        self.energies[rows] = energies = torch.where(before > 0, before.lerp(latest, 0.2), latest)
        self.codes[rows] -= rate * (whitened * (energies[:, None] + 1e-30).rsqrt()) @ self.whitening.T

    def renew(self, free: Tensor) -> Tensor:
        """Makes the metric anew for the `free` numbers. Returns the error that each saves, up to a common factor."""
        fisher = self.fisher[free][:, free]
        gains, axes = torch.linalg.eigh((fisher / fisher.diagonal().mean().clamp_min(1e-30)).double())
        gains, axes = gains.float().clamp_min(0) + _DAMPING, axes.float()
        self.whitening.zero_()[free[:, None], free] = axes * gains**-0.25 @ axes.T
        return self.in_use()[:, free].square().mean(0) / (axes.square() / gains).sum(1)


def _cluster_means(codes: Tensor, count: int) -> Tensor:
    means = codes[torch.arange(count) * len(codes) // count]
    for _ in range(_CLUSTERING_ROUNDS):
        members = (torch.cdist(codes, means).argmin(1) == torch.arange(count, device=codes.device)[:, None]).to(codes)
        means = members @ codes / members.sum(1, keepdim=True).clamp_min(1)
    return means


class CodeTraining(GatedStage):
    optimiser, goes_on = "soap", True

    def __init__(self, schedule: GateSchedule, data: "Dataset", world: "World") -> None:
        super().__init__(schedule)
        config = self.learner.config
        self.data, self.world, self.rate = data, world, config.training.warm_start_rate
        rows = min(_MOST_ROWS, round(data.count / (1 - config.signal.holdout)) + 1)
        self.table = CodeTable(rows, self.learner.code_size).to(self.learner.device)
        self.module = nn.ModuleDict({"schedule": schedule, "table": self.table})
        self._items: Sequence[Signal] = ()
        if self.learner.gates is not None:
            self.learner.gates.frozen = True  # no noise

    def prepare(self, fresh: bool, has_time: Callable[[], bool]) -> None:
        if fresh:
            self.schedule.open_all()
            if self.learner.latent_map is not None:
                self.learner.latent_map.data /= torch.linalg.matrix_norm(self.learner.latent_map.data, 2)

    def groups(self) -> list[tuple[Iterable[Tensor], float]]:
        learner = self.learner
        first, *hidden, head = learner.siren.weights
        unit, maps = 1 / learner.siren.omega0, [] if learner.latent_map is None else [learner.latent_map]
        return [([first], 10 * unit), (hidden, unit), (learner.siren.biases, 3 * unit), ([head], 0.5), (maps, 1.0)]

    def _pick(self, step: Step) -> tuple[list[Signal], Tensor]:
        """Items with different rows, and their numbers."""
        if (items := self.data.items) is not self._items:
            self._items, self._numbers = items, self.data.numbers()
            self._places = list(
                {number % len(self.table.codes): at for at, number in enumerate(self._numbers)}.values()
            )
        count = min(self.learner.config.training.warm_start_batch, len(self._places))
        places = [self._places[index] for index in step.random(4).choice(len(self._places), count, replace=False)]
        return [items[at] for at in places], torch.tensor([self._numbers[at] for at in places])

    def loss(self, step: Step) -> Tensor:
        learner, training = self.learner, self.learner.config.training
        items, numbers = self._pick(step)
        points, drawn = training.warm_start_points * training.warm_start_batch // len(items), self.data.drawn
        share = self.world.shard(len(items))
        own = slice(
            share.start, max(share.stop, share.start + 1)
        )  # a process without items has one that counts nothing
        random = step.random(5, *[self.world.rank] * (self.world.rank > 0))
        task = self.data.on_own_points(items[own], random, points, learner.surface).to(learner.device)
        self.data.drawn = drawn + task.targets[0].numel() * len(items)
        self._rows = self.table.claim(numbers.to(learner.device))
        self._codes, gate = self.table.codes[self._rows].requires_grad_(), learner.slot_gates()
        self._shifts = learner.slot_values(Adapted(self._codes, gate))
        self._shifts.retain_grad()
        loss = learner.objective(task).loss(learner.network(self._shifts[own], gate)).mean()
        ridge = RIDGE * learner.siren.omega0**2 * loss.detach() * self._codes[own].square().sum(1).mean()
        return (loss + (ridge - ridge.detach())) * (len(share) / len(items))

    def other_gradients(self) -> list[Tensor]:
        tensors = [self._codes, self._shifts] if self.learner.latent_map is not None else [self._codes]
        return [tensor.grad for tensor in tensors if tensor.grad is not None]

    @torch.no_grad()
    def after_gradient(self, step: Step) -> None:
        assert self._codes.grad is not None and self._shifts.grad is not None
        learner, rate = self.learner, _CODE_RATE * (1 - 0.7 * step.progress)
        self.table.descend(self._rows, self._codes.grad, rate / learner.siren.omega0)
        if step.seed[-1] % _RENEWAL:
            return
        self._centre()
        slots, latent_map = open_slots(learner), learner.latent_map
        if latent_map is None:
            saving = self.table.renew(slots)
        else:
            self.table.renew(torch.arange(learner.code_size, device=learner.device))
            saving = (self._shifts.square().mean(0) * self._shifts.grad.square().mean(0))[slots]
        if learner.config.sparsity.budget and not self.schedule.settled:
            self.schedule.shut_weakest(step.progress, slots, saving / saving.mean().clamp_min(1e-30))
            self._forget_shut()

    def _centre(self) -> None:
        """Moves the mean code into the biases. Then a gate that shuts takes away only what varies."""
        learner, mean = self.learner, self.table.in_use().mean(0)
        self.table.codes -= mean
        shifts = learner.slot_values(Adapted(mean[None], learner.slot_gates())).view(learner.siren.depth, -1)
        internals.add_each(list(learner.siren.biases)[:-1], list(shifts))

    def _forget_shut(self) -> None:
        gate = self.learner.slot_gates()
        if gate is not None and self.learner.latent_map is None:
            self.table.codes *= gate
            self.table.whitening *= gate[:, None]

    @torch.no_grad()
    def finish(self) -> None:
        self.schedule.shut_weakest(1.0)
        self._forget_shut()
        if len(codes := self.table.in_use()):
            self.learner.starts.copy_(_cluster_means(codes, len(self.learner.starts)))


class FreeCodes(Method):
    stages = MappingProxyType({WARM_START: 84.0})
    later_shares: ClassVar = {CODES: 12.0, PROBES: 2.0, HELD_OUT: 6.0}  # its inner loop is slow
    _OF_MAML = ("optimiser", "rate", "schedule", "clip", "precision", "first_order")
    _OF_OTHER_STARTS = ("warm_start_ridge", "warm_start_shift", "warm_start_between", "warm_start_grey", "mixing")
    ignores = (*LEARNED_DESCENT, *_OF_MAML, *_OF_OTHER_STARTS)
    has_own_basis = may_stall = is_slow = True

    def add_state(self, learner: Learner, generator: torch.Generator) -> None:
        super().add_state(learner, generator)
        learner.register_buffer("starts", torch.zeros(_STARTS, learner.code_size))

    def start(self, schedule: GateSchedule, data: "Dataset", run: "Run") -> None:
        run.optimise(WARM_START, CodeTraining(schedule, data, run.world), self.start_steps)
        schedule.learner.skip_shut_layers()

    def gauss_newton_matrix(self, learner: Learner, data: "Dataset", run: "Run") -> Tensor:
        @torch.no_grad()
        def probe(step: Step) -> Tensor:
            random = step.random()
            task = thinned(data.modality.fitting_task(*data.pick([random.random()])), random).to(learner.device)
            codes = Problems(learner, objective := learner.objective(task)).solve(_PROBING_STEPS)
            plain = Problems(learner, objective)
            return plain.gauss_newton(codes, plain.outputs(codes))[0].cpu()

        return torch.stack(run.collect(PROBES, _MOST_PROBES, 1, probe, scales=False)).mean(0) * data.values_a_code

    def steps_for(self, effort: int) -> int:
        return super().steps_for(effort) * _TIMES_THE_STEPS[effort]

    @torch.no_grad()
    def fit(self, learner: Learner, task: Task, steps: int) -> Adapted:
        at_once = max(1, _MOST_MATRIX_FLOATS // max(learner.config.code_size, len(open_slots(learner))) ** 2)
        parts = (task.select(slice(start, start + at_once)) for start in range(0, len(task.targets), at_once))
        codes = [Problems(learner, learner.objective(part)).solve(steps) for part in parts]
        return Adapted(torch.cat(codes), learner.slot_gates())
