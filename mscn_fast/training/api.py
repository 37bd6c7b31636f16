"""From a data set to a model file."""

import contextlib
import math
import os
import warnings
from pathlib import Path
from typing import Any

import msgspec
import torch

from mscn_fast.codec.formats.model_file import describe
from mscn_fast.codec.model import Model
from mscn_fast.config import Config
from mscn_fast.core.devices import pick_device
from mscn_fast.core.files import Inputs, StrPath, refuse_existing, write_bytes
from mscn_fast.errors import ConfigError, ModelError, MscnWarning
from mscn_fast.meta.stages import META, WARM_START
from mscn_fast.signals import modality_for
from mscn_fast.training.configure import (
    default_preset,
    described,
    fitted_to_data,
    preset_for_corpus,
    requested,
    warn_of_ignored_keys,
    with_modulations,
    with_patch_for,
)
from mscn_fast.training.data.batches import Dataset
from mscn_fast.training.data.corpus import Corpus, Pool
from mscn_fast.training.data.sources import Sources, indexable
from mscn_fast.training.network.learner import meta_train
from mscn_fast.training.report.held_out import judge
from mscn_fast.training.run import resuming
from mscn_fast.training.run.checkpoint import load_checkpoint
from mscn_fast.training.run.cores import CoreShare
from mscn_fast.training.run.distributed import World, process_group
from mscn_fast.training.run.loop import Report, Run
from mscn_fast.training.run.plan import closing_seconds, stages_of, with_room_for
from mscn_fast.training.tables.codes import collect_codes
from mscn_fast.training.tables.fitting import fit_tables

_FEWEST_LEARNING_STEPS = 100
_OVERRUN = 1.1


def checkpoint_path(model: StrPath) -> Path:
    return Path(f"{model}.checkpoint")


def _check_budget(minutes: float | None, steps: int | None) -> None:
    if minutes is not None and steps is not None:
        raise ConfigError("give minutes or steps, not both")
    if (minutes is not None and not 0 < minutes < math.inf) or (steps is not None and steps < 1):
        raise ConfigError("minutes and steps must be positive")


def _data_facts(corpus: Corpus, config: Config) -> list[float]:
    return [*corpus.training_size(config.signal.holdout), *corpus.value_range(config.signal.holdout)]


def _start(
    data: Any, preset: Config | StrPath | None, modulations: int | None, baseline: str | None
) -> tuple[Corpus, Config, dict[str, Any]]:
    """A new run's data, configuration and state."""
    name = "" if preset else default_preset(data, modulations)
    request = requested(preset or name, modulations, None if preset is None else baseline, preset is None)
    sources = Sources(modality_for(request.signal), data)
    sources.modality = modality_for(request.changed(signal=sources.settings()).signal)
    corpus = Corpus(sources)
    if preset is None:
        request = requested(preset_for_corpus(name, corpus), modulations, baseline, widens=True)
        request = with_patch_for(request, sources.modality.config.channels)
    config = fitted_to_data(request, corpus)
    origin = resuming.origin_of(request)
    warn_of_ignored_keys(request, origin["chosen"])
    if config.signal.holdout != request.signal.holdout:
        origin["chosen"]["signal.holdout"] = request.signal.holdout
    state = {"stages": {}, "config": msgspec.json.encode(config).decode(), "origin": origin, "baseline": baseline}
    return corpus, config, state | {"data": _data_facts(corpus, config)}


def _resume(
    path: Path, data: Any, preset: Config | StrPath | None, modulations: int | None, baseline: str | None
) -> tuple[Corpus, Config, dict[str, Any]]:
    state = resuming.upgraded(load_checkpoint(path), path)
    config = resuming.config_of(state, path)
    if preset is not None:
        resuming.check_request(state, path, requested(preset, modulations, baseline, widens=False), whole=True)
    elif baseline not in (None, state.get("baseline", baseline)):
        raise ModelError(f"{path} is from a run with other settings or data: the baseline changed")
    elif modulations is not None and not (baseline or state.get("baseline")):
        resuming.check_request(state, path, with_modulations(config, modulations), whole=False)
    corpus = Corpus(Sources(modality_for(config.signal), data))
    resuming.check_data(state, path, _data_facts(corpus, config))
    return corpus, config, state


def _warn_if_rushed(run: Run, config: Config) -> None:
    if run.minutes is None:
        return
    learning = sum(run.steps_taken(name) for name in (WARM_START, META))
    troubles = []
    if learning < min(_FEWEST_LEARNING_STEPS, config.training.steps):
        troubles.append(f"the network took only {learning} steps")
    if run.elapsed > _OVERRUN * 60 * run.minutes:
        troubles.append(f"the least work of each stage took {run.elapsed:.0f} s in all")
    if troubles:
        message = f"{run.minutes:g} minutes are too short for a usable model: {', and '.join(troubles)}"
        warnings.warn(f"{message}; resume with more", MscnWarning, stacklevel=3)


def _keep_earlier_model(path: Path, model: Model) -> None:
    """Files that a finished run's model wrote need that very model, so it stays beside the new one."""
    if path.exists() and (earlier := describe(path).identity) != model.identity:
        write_bytes(path.with_stem(f"{path.stem}-{earlier.hex()}"), path.read_bytes(), force=True)


def train(
    data: Any,
    output: StrPath | None = None,
    *,
    preset: Config | StrPath | None = None,
    modulations: int | None = None,
    baseline: str | None = None,
    minutes: float | None = None,
    steps: int | None = None,
    resume: bool = False,
    force: bool = False,
    device: str | torch.device | None = None,
    backend: str = "auto",
    report: Report | None = None,
    checkpoint_seconds: float = 30.0,
) -> Model | None:
    """Meta-trains a network, fits its coding tables, and returns the model. Under torchrun, only rank 0 does.

    Args:
        data: A file or a folder; signals with values [count, *grid, channels]; or a torch `Dataset`, whose elements
            are what `encode` takes, or tuples that begin with that. It need not fit in memory.
        output: Where to write the model. Its checkpoint lies beside it.
        preset: A `Config`, a name or a file. By default the data's modality picks a small one.
        modulations: The numbers that a signal's code has in the end.
        baseline: The name of one of the paper's baselines, to train at the same budget instead.
        minutes: The time for everything after the data has been read once. While other programs use the cores,
            torch then runs on fewer threads.
        steps: The number of meta-steps, instead of `minutes`. The other stages scale with it.
        resume: Whether to go on from the checkpoint, if there is one.
        force: Whether to replace an existing model or checkpoint.
        device: "cpu", "cuda" or "cuda:N".
        backend: The operators': "auto", "reference", "cpu" or "triton".
        report: Is called after each step with a dictionary: `stage`, `step`, `progress`, `loss` and more.
            The first one says what the `data` was taken for. The last one has the `comparison` with PCA.
        checkpoint_seconds: The time between checkpoints.

    Raises:
        ConfigError: The preset or an option is wrong.
        InputError: The data cannot be read, or does not suit the preset.
        FileExistsError, ModelError: The output or its checkpoint is in the way, or is from another run.
        TrainingError: The loss became NaN or infinite.

    Warns:
        MscnWarning: The time was too short for a usable model, or the model is worse than PCA.
    """
    _check_budget(minutes, steps)
    if resume and output is None:
        raise ConfigError("resuming needs the output path, beside which the checkpoint lies")
    checkpoint = None if output is None else checkpoint_path(output)
    resumes = resume and checkpoint is not None and checkpoint.exists()
    if output is not None and checkpoint is not None and not (force or resumes):
        refuse_existing(Path(output))
        if checkpoint.exists():
            raise ModelError(f"{checkpoint} exists: use --resume to go on with it, or --force to start again")
    where, request = pick_device(device), (indexable(data), preset, modulations, baseline)
    corpus, config, state = _resume(checkpoint, *request) if resumes and checkpoint else _start(*request)
    if output is not None and checkpoint is not None:
        in_use = Inputs(
            [preset, *(modality_for(config.signal).find(Path(data)) if isinstance(data, str | os.PathLike) else ())]
        )
        in_use.protect(output)
        in_use.protect(checkpoint)
    if minutes is None and steps is None:
        minutes, steps = state.get("budget", (None, None))
    modality, holdout, cores = modality_for(config.signal), config.signal.holdout, CoreShare()
    run = Run(
        plan=stages_of(config, modality, minutes),
        seed=config.training.seed,
        minutes=minutes,
        scale=1.0 if steps is None else steps / max(1, config.training.steps),
        checkpoint=checkpoint,
        checkpoint_seconds=checkpoint_seconds,
        report=report or (lambda event: None),
        # A budget of steps promises the same bits, and those depend on the number of threads.
        between_steps=cores.adjust if minutes else lambda: None,
        opening={"data": described(config, corpus)},
        state=state | {"budget": (minutes, steps)},
    )
    with contextlib.closing(Pool(corpus, holdout, config.training.seed)) as pool, contextlib.closing(cores):
        run.cursor = dataset = Dataset(modality, pool.items, state["data"][0], pool.numbers)
        held_out = corpus.held_out(holdout)
        with process_group(where) as run.world:
            run.world.broadcast(None)  # no process writes a checkpoint before all have looked for one
            if minutes:
                cores.settle()
                needs = run.world.broadcast(closing_seconds(config, dataset, where, backend))
                run.plan = with_room_for(run.plan, needs, minutes)
            learner = meta_train(config, dataset, held_out, run, where, backend)
            collected = [collect_codes(learner, dataset, run)]  # in a list, to be handed over and freed early
        if run.world.rank:
            return None
        run.world = World()
        model = Model(*fit_tables(learner, collected.pop(), dataset, run))
        if output is not None:
            if resumes and not force:
                _keep_earlier_model(Path(output), model)
            model.save(output, force=force or resumes)
        judge(model.on(where), dataset, held_out, run)
    _warn_if_rushed(run, config)
    return model
