"""The one optimisation loop: budgets, schedules, checkpoints and reports for every stage of training."""

import math
import time
import zlib
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from types import SimpleNamespace
from typing import Any, Protocol, TypeVar

import torch
from torch import Tensor, nn

from mscn_fast.core import internals
from mscn_fast.errors import TrainingError
from mscn_fast.meta.stages import META, Stage, Step
from mscn_fast.training.run.checkpoint import save_checkpoint
from mscn_fast.training.run.distributed import World
from mscn_fast.training.run.soap import Soap

T = TypeVar("T")
Report = Callable[[dict[str, Any]], None]

_WARM_UP = 0.03
_PREPARING = 0.3  # of a stage's time
_CLIP = 3.0  # times the running mean of the gradient's norm


def _make_optimiser(stage: Stage, world: World) -> torch.optim.Optimizer:
    groups = [{"params": list(parameters), "factor": factor} for parameters, factor in stage.groups()]
    groups = [group for group in groups if group["params"]]
    if stage.optimiser == "adam":
        return torch.optim.Adam(groups, stage.rate, eps=1e-12, fused=True)
    return Soap(groups, stage.rate, world.close)


class Cursor(Protocol):
    """The place in the data, which is part of a run's state."""

    drawn: int


@dataclass
class Run:
    """A sequence of named stages that share a budget and a checkpoint.

    `plan` gives each stage its share of `minutes`. Each gets that share of what the stages before it have left, by
    the wall clock, so that all work between them counts too. Without minutes, stages take their own number of steps
    times `scale`.
    """

    plan: dict[str, float]
    seed: int = 0
    minutes: float | None = None
    scale: float = 1.0
    checkpoint: Path | None = None
    checkpoint_seconds: float = 30.0
    report: Report = lambda event: None
    between_steps: Callable[[], None] = lambda: None  # also between the pieces of a stage's set-up
    opening: dict[str, Any] = field(default_factory=dict)  # goes with the first report
    world: World = field(default_factory=World)
    state: dict[str, Any] = field(default_factory=lambda: {"stages": {}})
    cursor: Cursor = field(default_factory=lambda: SimpleNamespace(drawn=0))
    began: float = field(default_factory=lambda: time.monotonic())

    def scaled(self, steps: int) -> int:
        return math.ceil(round(steps * self.scale, 6))

    @property
    def elapsed(self) -> float:
        """In seconds, as if the run had never been interrupted."""
        return time.monotonic() - self.began

    def steps_taken(self, name: str) -> int:
        return int(self.state["stages"].get(name, {}).get("step", 0))

    def _enter(self, name: str) -> dict[str, Any]:
        """The stage's record. The clock and the data go back to where they were when it first began."""
        record: dict[str, Any] = self.state["stages"].setdefault(name, {"step": 0, "seconds": 0.0, "done": False})
        self.began = time.monotonic() - record.setdefault("began", self.world.broadcast(self.elapsed))
        self.cursor.drawn = record.setdefault("first_drawn", self.cursor.drawn)
        return record

    def _catch_up(self, record: dict[str, Any]) -> None:
        """Moves the clock and the data on to where the stage has come."""
        self.began = time.monotonic() - (record["began"] + record.get("preparing", 0.0) + record["seconds"])
        self.cursor.drawn = record.get("drawn", self.cursor.drawn)

    def _allowance(self, name: str, record: dict[str, Any]) -> float:
        """The stage's seconds."""
        assert self.minutes is not None
        shares = list(self.plan.values())[list(self.plan).index(name) :]
        return max(1e-3, float((self.minutes * 60 - record["began"]) * shares[0] / sum(shares)))

    def _has_time(self, name: str, record: dict[str, Any], share: float = 1.0) -> bool:
        """Whether the stage has used less than this share of its seconds."""
        self.between_steps()
        return self.minutes is None or self.elapsed - record["began"] < share * self._allowance(name, record)

    def _progress(self, name: str, record: dict[str, Any], steps: int) -> float:
        if self.minutes is None or not steps:
            return min(1.0, float(record["step"] / self.scaled(steps))) if self.scaled(steps) else 1.0
        allowance = self._allowance(name, record)
        return min(1.0, float(record["seconds"] / max(allowance / 2, allowance - record.get("preparing", 0.0))))

    def emit(self, name: str, progress: float, figures: dict[str, Any]) -> None:
        self.between_steps()
        record = self.state["stages"][name]
        left = record["seconds"] / max(progress, 1e-9) * (1 - progress)
        if self.minutes is not None:
            left = max(0.0, self.minutes * 60 - self.elapsed)
        event = {"stage": name, "step": record["step"], "progress": progress, "seconds": record["seconds"]}
        if self.world.rank == 0:
            self.report(event | {"seconds_left": left} | figures | self.opening)
        self.opening = {}

    def save(self) -> None:
        if self.checkpoint and self.world.rank == 0:
            save_checkpoint(self.checkpoint, self.state)

    def step_for(self, name: str, index: int = 0, progress: float = 0.0) -> Step:
        return Step((self.seed, zlib.crc32(name.encode()), index), progress)

    def collect(self, name: str, most: int, fewest: int, make: Callable[[Step], T], scales: bool = True) -> list[T]:
        """Data for later stages: as many pieces as the budget allows. A resumed run makes the same ones again."""
        return self._collect(name, most, fewest, lambda steps: [*map(make, steps)], 1, scales)

    def collect_together(
        self, name: str, most: int, fewest: int, prepare: Callable[[Step], Callable[[], T]]
    ) -> list[T]:
        """`collect` on every process. Each calls `prepare` for every piece, and they take turns at what that gives."""

        def make(steps: list[Step]) -> list[T]:
            works = [prepare(step) for step in steps][self.world.rank :]
            return self.world.gathered(works[0]() if works else None)[: len(steps)]

        return self._collect(name, most, fewest, make, self.world.size, True)

    def _collect(
        self, name: str, most: int, fewest: int, make: Callable[[list[Step]], list[T]], at_once: int, scales: bool
    ) -> list[T]:
        record = self._enter(name)
        pieces: list[T] = []
        if record["done"]:
            shares = record.get("shares") or [index / record["planned"] for index in range(record["step"])]
            steps = [self.step_for(name, index, share) for index, share in enumerate(shares)]
            pieces = [x for start in range(0, len(steps), at_once) for x in make(steps[start : start + at_once])]
            self._catch_up(record)
            return pieces
        planned = max(fewest, min(most, self.scaled(most) if scales else most), 1) if most else 0
        record.update(step=0, seconds=0.0, planned=planned, shares=[])
        progress = 0.0
        while len(pieces) < min(fewest, planned) or (len(pieces) < planned and progress < 1):
            indices = range(len(pieces), min(planned, len(pieces) + at_once))
            record["shares"] += [min(progress, 0.999)] * len(indices)
            pieces += make([self.step_for(name, index, record["shares"][-1]) for index in indices])
            record.update(step=len(pieces), seconds=self.world.broadcast(self.elapsed - record["began"]))
            progress = len(pieces) / planned
            if self.minutes is not None:  # the next piece, as long as the mean, must still fit
                expected = record["seconds"] * (1 + 0.5 * at_once / len(pieces))
                progress = min(1.0, max(progress, expected / self._allowance(name, record)))
            self.emit(name, progress, {})
        record["done"] = True
        return pieces

    def fit_once(self, name: str, fit: Callable[[Callable[[], bool]], dict[str, Tensor]]) -> dict[str, Tensor]:
        """Tensors that are computed, and not optimised. `fit` should end when its argument says that time is up."""
        record = self._enter(name)
        if not record["done"]:
            record["module"] = fit(lambda: self._has_time(name, record))
            record.update(step=1, seconds=self.elapsed - record["began"], done=True)
            self.emit(name, 1.0, {})
        self._catch_up(record)
        return dict(record["module"])

    def kept(self, name: str, make: Callable[[], dict[str, Tensor]]) -> dict[str, Tensor]:
        """The result of work that ends with the stage `name`, and that later stages are fitted to.

        On another machine it would round otherwise, and might then come out quite different, so the checkpoint has it.
        """
        if "module" in self.state["stages"].get(name, {}):
            self._catch_up(self._enter(name))
        else:
            made = make()
            self.state["stages"][name]["module"] = made
        return dict(self.state["stages"][name]["module"])

    def _forget_later_stages(self, name: str) -> None:
        for later in list(self.plan)[list(self.plan).index(name) + 1 :]:
            record = self.state["stages"].pop(later, None)
            if record is not None and later == META:  # it starts anew, but what it has spent stays spent
                self.state["stages"][META] = {"step": record["step"], "seconds": record["seconds"], "done": False}

    def optimise(self, name: str, stage: Stage, steps: int) -> None:
        record = self._enter(name)
        if "module" in record:
            stage.module.load_state_dict(record["module"])
        budget = [self.minutes, self.scaled(steps)]
        if record["done"]:
            has_more = stage.goes_on and record["budget"] != budget and self._progress(name, record, steps) < 1
            if not has_more:
                self._catch_up(record)
                return
        self._forget_later_stages(name)

        def has_time() -> bool:
            return self.minutes is None or bool(self.world.broadcast(self._has_time(name, record, _PREPARING)))

        stage.prepare("module" not in record, has_time)
        optimiser = _make_optimiser(stage, self.world)
        if "optimiser" in record:
            optimiser.load_state_dict(record["optimiser"])
        record.update(done=False, budget=budget, preparing=self.world.broadcast(self.elapsed - record["began"]))
        self._catch_up(record)

        def save() -> None:
            record.update(module=stage.module.state_dict(), optimiser=optimiser.state_dict(), drawn=self.cursor.drawn)
            self.save()

        if "module" not in record:
            save()
        began, saved_at = time.monotonic() - record["seconds"], record["seconds"]
        while (progress := self._progress(name, record, steps)) < 1:
            loss = self._take_step(stage, optimiser, self.step_for(name, record["step"], progress), record, began)
            record["step"] += 1
            if record["seconds"] - saved_at >= self.checkpoint_seconds:  # by the clock that all processes follow
                save()
                saved_at = record["seconds"]
            self.emit(name, self._progress(name, record, steps), {"loss": loss} | stage.describe(loss))
        stage.finish()
        record.update(done=True, module={key: value.clone() for key, value in stage.module.state_dict().items()})
        record.update(optimiser=optimiser.state_dict(), drawn=self.cursor.drawn)
        if not stage.goes_on:
            del record["optimiser"]
        self.save()

    def _take_step(
        self, stage: Stage, optimiser: torch.optim.Optimizer, step: Step, record: dict[str, Any], began: float
    ) -> float:
        optimiser.zero_grad()
        part = stage.loss(step)
        part.backward()
        gradients = [p.grad for group in optimiser.param_groups for p in group["params"] if p.grad is not None]
        # Every process follows rank 0's clock, so that all of them stop at the same step.
        totals = torch.stack([part.detach(), part.new_tensor((time.monotonic() - began) * (self.world.rank == 0))])
        self.world.all_reduce([totals, *gradients, *stage.other_gradients()])
        loss, seconds, norm = torch.cat([totals, nn.utils.get_total_norm(gradients).view(1)]).tolist()
        if not math.isfinite(loss + norm):
            kept = f"; the last good checkpoint is {self.checkpoint}" if self.checkpoint else ""
            raise TrainingError(f"the loss or its gradient became NaN or infinite at step {record['step'] + 1}{kept}")
        usual = record.get("norm") or norm
        if stage.clips and norm > _CLIP * usual:
            internals.multiply_each(gradients, _CLIP * usual / norm)
        record.update(seconds=seconds, norm=0.9 * usual + 0.1 * min(norm, _CLIP * usual))
        stage.after_gradient(step)
        shape = min(1.0, 0.1 + step.progress / _WARM_UP) * (1 - step.progress) if stage.decays else 1.0
        for group in optimiser.param_groups:
            group["lr"] = stage.rate * group["factor"] * shape
        optimiser.step()
        stage.after_step()
        return float(loss)
