"""Meta-training from start to end."""

import torch

from mscn_fast.config import Config
from mscn_fast.meta.gate_schedule import GateSchedule
from mscn_fast.meta.learner import Learner
from mscn_fast.training.data import Dataset
from mscn_fast.training.loop import META, Run
from mscn_fast.training.stages.meta import MetaStage
from mscn_fast.training.stages.warm_start import WarmStart

WARM_START = "warm start"
_MOMENT_SAMPLES = 1 << 17


def meta_plan(config: Config) -> dict[str, float]:
    """The stages and their shares of a time budget."""
    return {WARM_START: 15.0, META: 5.0} if config.training.warm_start_steps else {META: 60.0}


def meta_train(config: Config, data: Dataset, run: Run, device: torch.device, backend: str = "auto") -> Learner:
    training = config.training
    learner = Learner(config, data.modality.inputs, data.modality.outputs).to(device)
    learner.backend, learner.precision = backend, training.precision
    schedule = GateSchedule(learner)
    if training.warm_start_steps:
        # Every process takes the same steps here; their gradients add up to a multiple of one's.
        samples = 32 * run.scaled(training.warm_start_steps) if run.minutes is None else int(16_000 * run.minutes)
        stage = WarmStart(schedule, data, run.step_for("moments"), min(_MOMENT_SAMPLES, max(2048, samples)))
        run.optimise(WARM_START, stage, training.warm_start_steps)
    run.optimise(META, MetaStage(schedule, data, run.world), training.steps)
    schedule.before_step(1.0)
    learner.precision = "fp32"
    return learner.eval().requires_grad_(False)
