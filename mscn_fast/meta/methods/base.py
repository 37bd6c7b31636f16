"""What the rest of the library asks of a method."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, ClassVar

import torch
from torch import Tensor

from mscn_fast.config import Config
from mscn_fast.meta.gate_schedule import GateSchedule
from mscn_fast.meta.learner import Adapted, Learner
from mscn_fast.meta.objective import Objective
from mscn_fast.meta.stages import Step
from mscn_fast.signals import Task

if TYPE_CHECKING:
    from mscn_fast.training.data.batches import Dataset
    from mscn_fast.training.run.loop import Run

EXTRA_STEPS = (0, 0, 0, 1, 2)  # by effort. They help where the inner loop is nearly a projection, and not quite one
LEARNED_DESCENT = ("meta_sgd", "rate_range", "test_adam_rate", "ema")  # its keys


class Method:
    """A way to learn the network and to fit a code. To add one, subclass this, and name it in `config.choices`."""

    stages: Mapping[str, float]  # that train the network, with their shares of the time. MAML runs if it is one
    later_shares: ClassVar[dict[str, float]] = {}  # where a later stage needs another share than usual
    ignores: ClassVar[tuple[str, ...]] = ()  # keys of [adaptation] and [training]; a * stands for any letters
    is_linear: ClassVar[bool] = False  # the network is nearly linear in its code, and gives only the change from it
    has_own_basis: ClassVar[bool] = False  # a code's numbers cancel, so files hold them in another basis
    may_stall: ClassVar[bool] = False  # the inner loop can end far from the best code

    def __init__(self, config: Config) -> None:
        self.config = config

    @property
    def is_slow(self) -> bool:
        """Whether the inner loop takes so long that a stage should look at the clock after each signal."""
        return self.config.adapts_weights

    def add_state(self, learner: Learner, generator: torch.Generator) -> None:
        """Gives a new learner the tensors that this method needs. A model file holds them."""
        learner.register_buffer("rate_scale", torch.tensor(1.0))

    # Learning

    def start(self, schedule: GateSchedule, data: "Dataset", run: "Run") -> None:
        """The work before MAML."""

    @property
    def start_steps(self) -> int:
        training = self.config.training
        return training.warm_start_steps or round(training.warm_start_ratio * training.steps)

    @property
    def meta_rate(self) -> float:
        return self.config.training.rate

    @property
    def meta_precision(self) -> str:
        return self.config.training.precision

    def draw_tasks(self, data: "Dataset", step: Step, places: range, may_mix: bool = True) -> tuple[Task, Task]:
        """The inner loop's and the outer loss's batch."""
        return data.draw(step, places, max(self.config.training.batch, places.stop))

    def adapt(self, learner: Learner, objective: Objective, noise: Tensor | None) -> Adapted:
        """The inner loop as MAML differentiates it."""
        raise NotImplementedError

    def gauss_newton_matrix(self, learner: Learner, data: "Dataset", run: "Run") -> Tensor | None:
        """The mean J^T J of a signal's values by its code. With None, it is found by central differences."""
        return None

    # Encoding

    def steps_for(self, effort: int) -> int:
        return self.config.adaptation.test_steps or self.config.adaptation.steps

    def fit(self, learner: Learner, task: Task, steps: int) -> Adapted:
        """The inner loop for encoding, which must never end worse than it began."""
        raise NotImplementedError

    def fit_with_residuals(self, learner: Learner, task: Task, steps: int) -> tuple[Adapted, Tensor]:
        """`fit`, and what it leaves of the targets."""
        adapted = self.fit(learner, task, steps)
        return adapted, task.targets - learner.outputs(adapted, task.coords)
