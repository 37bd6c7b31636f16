"""The warm start for patches and other small signals, from their second moments.

For small shifts the network is linear in them, with Jacobian J. The best shifts are then a ridge
regression, and their expected error depends on the data through its second moments alone. So one
step sees the whole data set, at the cost of a few matrix products. It trains the weights and gates;
the latent map follows in closed form, such that gradient descent finds a code in a step or two.
"""

import math
from collections.abc import Callable, Iterable
from types import MappingProxyType
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from mscn_fast.errors import ConfigError
from mscn_fast.meta.dct_basis import cosine_basis
from mscn_fast.meta.first_step import first_step
from mscn_fast.meta.gate_schedule import GateSchedule
from mscn_fast.meta.learner import Adapted, Learner
from mscn_fast.meta.linearisation import linearise
from mscn_fast.meta.methods.base import EXTRA_STEPS
from mscn_fast.meta.methods.descent import Descent, adapt, is_worse
from mscn_fast.meta.stages import META, WARM_START, GatedStage, Step
from mscn_fast.ops.coding.products import affine
from mscn_fast.signals import Task

if TYPE_CHECKING:
    from mscn_fast.training.data.batches import Dataset
    from mscn_fast.training.run.distributed import World
    from mscn_fast.training.run.loop import Run

_RIDGE = 1e-3  # of J^T J's mean diagonal: bounds how far the shifts rely on cancellation
_LARGEST_SIGNAL = 4096
_LEAST_VARIANCE = 1e-4
_GATE_RATE = 0.1
_POINTS_BETWEEN = 64
_SAMPLES_AT_ONCE, _FEWEST_SAMPLES, _MOST_SAMPLES = 1024, 2048, 1 << 17


def _cosine_interpolation(places: Tensor, length: int) -> Tensor:
    """[places, length]: the weights that read a row of pixels at places in [0, 1], through its cosine series."""
    waves = math.pi * torch.arange(length, device=places.device)
    analysis = torch.cos(waves[:, None] * (torch.arange(length, device=places.device) + 0.5) / length) * 2 / length
    analysis[0] /= 2
    return torch.cos(places[:, None] * waves) @ analysis


class MomentStart(GatedStage):
    optimiser, rate = "soap", 6e-3

    def __init__(self, schedule: GateSchedule, data: "Dataset", step: Step, samples: int, world: "World") -> None:
        super().__init__(schedule)
        self._source = data, step, samples, world

    def prepare(self, fresh: bool, has_time: Callable[[], bool]) -> None:
        data, step, samples, world = self._source
        config, device = self.learner.config, self.learner.device
        task = data.draw(step, range(2))[0]
        size = task.targets[0].numel()
        if task.coords.ndim != 2 or task.readout or not config.adaptation.latents <= size <= _LARGEST_SIGNAL:
            raise ConfigError(
                f"a warm start needs signals on one grid, with from `latents` to {_LARGEST_SIGNAL} values"
            )
        moments = torch.zeros(size, size, dtype=torch.float64)
        count, share = 0, world.shard(_SAMPLES_AT_ONCE)
        while count < samples and (not count or has_time()):
            own = data.draw(step, range(count + share.start, count + share.stop), _SAMPLES_AT_ONCE)[0]
            values = own.targets.flatten(1).double() - config.network.offset
            moments.addmm_(values.T, values)
            count += _SAMPLES_AT_ONCE
        world.all_reduce([moments := moments.to(device)])
        moments = moments.cpu() / count
        # Photos hardly use the finest detail, but text and line art are made of it. Grey noise keeps room for it.
        channels = task.targets.shape[-1]
        grey = torch.kron(torch.eye(size // channels), torch.ones(channels, channels) / channels)
        moments += config.training.warm_start_grey * grey
        if config.colour_pairs:  # its code holds these cosines and nothing else
            basis = cosine_basis(config)
            moments = basis @ (basis.T @ moments @ basis + _LEAST_VARIANCE * torch.eye(basis.shape[1])) @ basis.T
        moments += 1e-8 * torch.eye(size)
        variances, directions = torch.linalg.eigh(moments)
        # The largest variances would swamp the rest in float32, and are matched closely at any weight.
        capped = variances / (1 + variances / (20_000 * variances[-config.adaptation.latents]))
        self.coords, self.moments = task.coords.to(device), moments.to(device)
        self.weighted = ((directions * capped) @ directions.T).float().to(device)

    def groups(self) -> list[tuple[Iterable[Tensor], float]]:
        siren = self.learner.siren
        gates = [] if siren.gates is None else [siren.gates.log_alpha]
        weights, biases, unit = list(siren.weights), list(siren.biases), 1 / siren.omega0
        return [(weights[:1], 10 * unit), (weights[1:], unit), (biases[:-1], 3 * unit), (gates, _GATE_RATE / self.rate)]

    def _jacobian(self, coords: Tensor, noise: Tensor | None) -> Tensor:
        learner = self.learner
        blocks, gate, slots = (
            learner.blocks,
            learner.slot_gates(noise),
            torch.arange(learner.slots, device=learner.device),
        )
        jacobian = linearise(learner, coords if blocks is None else blocks.coords, slots)[1]
        jacobian = jacobian if blocks is None else blocks.rows_by_pixel(jacobian)
        return jacobian if gate is None else jacobian * gate

    @staticmethod
    def _ridge_solver(jacobian: Tensor) -> Tensor:
        gram = jacobian.T @ jacobian
        gram.diagonal().add_(_RIDGE * gram.diagonal().mean())
        return torch.cholesky_solve(jacobian.T, torch.linalg.cholesky(gram))

    def _between(self, step: Step) -> tuple[Tensor, Tensor]:
        """Random points between the pixels, and the matrix that interpolates a patch there.

        Without them the network is noise away from its grid.
        """
        signal = self.learner.config.signal
        places = torch.from_numpy(step.random(3).random((_POINTS_BETWEEN, signal.dimensions), "float32"))
        places = places.to(self.learner.device)
        weights, *later = (_cosine_interpolation(along, signal.patch) for along in places.T)
        for along in later:
            weights = (weights[:, :, None] * along[:, None]).flatten(1)
        low, high = signal.coordinate_range
        return low + (high - low) * places, torch.kron(weights, torch.eye(signal.channels, device=places.device))

    def loss(self, step: Step) -> Tensor:
        self.schedule.before_step(step.progress)
        size, config = len(self.weighted), self.learner.config
        weight = config.training.warm_start_between if config.signal.patch and config.block == 1 else 0.0
        coords, reading = self.coords, self.weighted[:0]
        if weight:
            points, reading = self._between(step)
            coords = torch.cat([coords, points])
        root = math.sqrt(weight * len(self.coords) / _POINTS_BETWEEN)
        on_grid, between = self._jacobian(coords, self.gate_noise(step)).tensor_split([size])
        jacobian, reading = torch.cat([on_grid, between * root]) * on_grid.square().mean().rsqrt(), reading * root
        # The targets are [y; reading y]. At the optimal shifts, their own dependence on J adds nothing to the gradient.
        with torch.no_grad():
            solver = self._ridge_solver(jacobian)
            solver = solver[:, :size] + solver[:, size:] @ reading
            cross = self.weighted @ solver.T
            shifts, cross = solver @ cross, torch.cat([cross, reading @ cross])
            energy = self.weighted.trace() + (reading @ self.weighted * reading).sum()
            error = (energy - (cross * jacobian).sum()) / size
            gradient = 2 * (jacobian @ shifts - cross) / size
        return error + ((jacobian - jacobian.detach()) * gradient).sum()

    @torch.no_grad()
    def finish(self) -> None:
        """Makes J A orthonormal along the data's main directions, so that an inner step at rate n/2 projects."""
        super().finish()
        learner, config = self.learner, self.learner.config
        assert learner.latent_map is not None
        jacobian = self._jacobian(self.coords, None).double()
        solver = self._ridge_solver(jacobian)
        reach = jacobian @ solver
        main = torch.linalg.eigh(reach @ self.moments @ reach.T)[1][:, -learner.code_size :].flip(1)
        latent_map = solver @ main
        gains, axes = torch.linalg.eigh((jacobian @ latent_map).T @ (jacobian @ latent_map))
        latent_map = latent_map @ (axes * gains.clamp_min(1e-2).rsqrt()) @ axes.T
        # Smaller shifts and larger output weights give the same linear map, and less curvature.
        to_shifts = latent_map @ main.T * learner.siren.omega0
        shrink = (
            config.training.warm_start_shift / ((to_shifts @ self.moments * to_shifts).sum() / learner.slots).sqrt()
        )
        learner.latent_map.copy_(latent_map * shrink)
        learner.siren.weights[-1].div_(shrink)
        learner.rate_scale.fill_(len(jacobian) / 2)
        if learner.rate is not None and config.adaptation.meta_sgd == "clamped":
            learner.rate.fill_(1.0)


class Moments(Descent):
    stages = MappingProxyType({WARM_START: 15.0, META: 5.0})
    ignores = ("warm_start_ra*", "warm_start_ridge", "warm_start_batch", "warm_start_points", "mixing")

    def start(self, schedule: GateSchedule, data: "Dataset", run: "Run") -> None:
        """Processes share the samples for the moments. A step draws none, so every process takes all of it."""
        steps = self.config.training.warm_start_steps
        samples = _MOST_SAMPLES if run.minutes else min(_MOST_SAMPLES, max(_FEWEST_SAMPLES, 32 * run.scaled(steps)))
        run.optimise(WARM_START, MomentStart(schedule, data, run.step_for("moments"), samples, run.world), steps)

    def steps_for(self, effort: int) -> int:
        return super().steps_for(effort) + (0 if self.config.colour_pairs else EXTRA_STEPS[effort])

    @torch.no_grad()
    def fit_with_residuals(self, learner: Learner, task: Task, steps: int) -> tuple[Adapted, Tensor]:
        """Where it can, one forward pass gives the residuals and guards the result."""
        if not self.config.adaptation.test_adam_rate and task.readout is None and learner.surface is None:
            if known := first_step(learner, task) if steps == 1 else None:
                adapted = Adapted(affine(task.targets.flatten(1), *known.to_code), learner.slot_gates())
                values = affine(adapted.code, *known.to_shifts)
            else:
                adapted = adapt(learner, learner.objective(task), steps, ema=self.config.adaptation.ema)
                values = learner.slot_values(adapted)
            coords = task.coords if learner.blocks is None else learner.blocks.coords
            targets = task.targets if learner.blocks is None else learner.blocks.gathered(task.targets)
            targets = targets - (known.background if known else learner.background(coords))
            residuals = targets - learner.network(values, adapted.gate).outputs(coords)
            after, before = (each.flatten(1).norm(dim=1).square_() / each[0].numel() for each in (residuals, targets))
            if not is_worse(after, before).any():
                return adapted, residuals if learner.blocks is None else learner.blocks.scattered(residuals)
        return super().fit_with_residuals(learner, task, steps)
