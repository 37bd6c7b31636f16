"""What a run optimises: stages, and their steps. `training.run.loop` drives them."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from mscn_fast.meta.gate_schedule import GateSchedule
from mscn_fast.signals.metrics import psnr

# The stages whose share of the time a method may set.
WARM_START, META, CODES, PROBES, HELD_OUT = "warm start", "meta", "codes", "probes", "held out"


class _HashedSeed(np.random.bit_generator.ISeedSequence):
    """Words that are random already. Hashing a seed takes ten times as long as making its generator."""

    def __init__(self, words: Any) -> None:
        self._words = words

    def generate_state(self, n_words: int, dtype: Any = np.uint32) -> Any:
        return self._words.view(dtype)[:n_words]


class Step(NamedTuple):
    seed: tuple[int, ...]  # depends on the run, the stage and the step alone, so a resumed run draws the same
    progress: float

    def random(self, *more: int) -> np.random.Generator:
        return np.random.default_rng([*self.seed, *more])

    def streams(self, places: range) -> list[np.random.Generator]:
        """One for each place of a batch. A place gets the same stream whichever range it is asked for in."""
        seeds = np.random.PCG64([*self.seed, 1]).advance(4 * places.start).random_raw((len(places), 4))
        return [np.random.Generator(np.random.PCG64(_HashedSeed(words))) for words in seeds]  # type: ignore[arg-type]


class Stage:
    """Something to optimise. `module` holds all that the stage changes."""

    module: nn.Module
    optimiser = "adam"
    rate = 1e-3
    decays = True
    clips = True
    goes_on = False  # whether a larger budget takes it up again once it has finished

    def groups(self) -> list[tuple[Iterable[Tensor], float]]:
        """Parameters with their multiples of `rate`."""
        return [(self.module.parameters(), 1.0)]

    def prepare(self, fresh: bool, has_time: Callable[[], bool]) -> None:
        """Costly set-up, which a resumed run skips for finished stages. `fresh`: no step has been taken.

        Work that can be cut short should end when `has_time` says no.
        """

    def loss(self, step: Step) -> Tensor:
        """This process's part of the loss."""
        raise NotImplementedError

    def other_gradients(self) -> list[Tensor]:
        """Those of `loss` that are no parameter's, and that `after_gradient` needs summed over the processes."""
        return []

    def after_gradient(self, step: Step) -> None:
        pass

    def after_step(self) -> None:
        pass

    def finish(self) -> None:
        pass

    def describe(self, loss: float) -> dict[str, float]:
        return {}


class GatedStage(Stage):
    """A stage that trains a learner and its gates."""

    def __init__(self, schedule: GateSchedule) -> None:
        self.module, self.schedule, self.learner = schedule, schedule, schedule.learner

    def gate_noise(self, step: Step, sample: int = 0) -> Tensor | None:
        gates = self.learner.gates
        if gates is None or not gates.stochastic:
            return None
        return torch.from_numpy(step.random(2, sample).random(len(gates), "float32")).to(self.learner.device)

    def after_gradient(self, step: Step) -> None:
        self.schedule.after_gradient(step.progress)

    def after_step(self) -> None:
        self.schedule.after_step()

    def finish(self) -> None:
        self.schedule.before_step(1.0)

    def describe(self, loss: float) -> dict[str, float]:
        return {"psnr": psnr(loss), "open_gates": self.learner.open_gates()}
