"""From a data set to a model file."""

import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import msgspec
import torch

from mscn_fast.codec.formats.model_file import describe
from mscn_fast.codec.model import Model
from mscn_fast.config import Config
from mscn_fast.devices import pick_device
from mscn_fast.errors import ConfigError, InputError, ModelError
from mscn_fast.files import StrPath, refuse_existing, write_bytes
from mscn_fast.signals import Signal, detect, modality_for
from mscn_fast.training import baselines
from mscn_fast.training.checkpoint import load_checkpoint
from mscn_fast.training.data import Dataset, load_items, split_items
from mscn_fast.training.distributed import World, process_group
from mscn_fast.training.loop import Report, Run
from mscn_fast.training.presets import load_preset
from mscn_fast.training.stages.learner import meta_plan, meta_train
from mscn_fast.training.stages.tables import check_code_size, coding_plan, fit_tables

_WIDENS_UP_TO = 4096  # modulations


def checkpoint_path(model: StrPath) -> Path:
    return Path(f"{model}.checkpoint")


def _configure(data: StrPath | Sequence[Signal], preset: Config | StrPath | None, modulations: int | None) -> Config:
    if preset is None:
        if isinstance(data, Sequence) and not isinstance(data, str):
            raise ConfigError("signals in memory need a preset")
        preset = load_preset(detect(Path(data)))
        # Nobody chose this network, so it widens to leave the gates a choice.
        needed = 16 * math.ceil(1.1 * min(modulations or 0, _WIDENS_UP_TO) / preset.network.depth / 16)
        preset = preset.changed(network={"width": max(preset.network.width, needed)})
    config = preset if isinstance(preset, Config) else load_preset(preset)
    if modulations is None:
        return config
    if modulations < 1:
        raise ConfigError(f"the number of modulations must be positive, not {modulations}")
    latents = config.adaptation.latents
    if config.sparsity.method == "none" and latents:
        return config.changed(adaptation={"latents": modulations})
    return config.changed(
        sparsity={"budget": modulations, "penalty": 0.0}, adaptation={"latents": min(latents, modulations)}
    )


def _dataset(data: StrPath | Sequence[Signal], config: Config) -> tuple[Dataset, Config]:
    """The training items, and the configuration with their value range filled in."""
    modality = modality_for(config.signal)
    if isinstance(data, Sequence) and not isinstance(data, str):
        items = [item for signal in data for item in modality.items(modality.prepare(signal))]
        if not items:
            raise InputError("there are no signals to train on")
        for item in items:
            modality.check(item)
    else:
        items = load_items(modality, Path(data))
    items, _ = split_items(items, config.signal.holdout)
    config = config.changed(signal={"value_range": config.signal.value_range or modality.value_range(items)})
    return Dataset(modality_for(config.signal), items), config


def _resumed(path: Path, fingerprint: dict[str, Any]) -> dict[str, Any]:
    state = load_checkpoint(path)
    before = state.get("fingerprint", {})
    if changed := [key for key, value in fingerprint.items() if key in before and before[key] != value]:
        raise ModelError(f"{path} is from a run with other settings or data: {', '.join(changed)} changed")
    return state


def _fingerprint(config: Config, data: Dataset) -> dict[str, Any]:
    sections = json.loads(msgspec.json.encode(config))
    keys = {f"{section}.{key}": value for section, values in sections.items() for key, value in values.items()}
    return keys | {"the data": [len(data.items), sum(item.values.size for item in data.items)]}


def _keep_earlier_model(path: Path, model: Model) -> None:
    """Files that a finished run's model wrote need that very model, so it stays beside the new one."""
    if path.exists() and (earlier := describe(path).identity) != model.identity:
        write_bytes(path.with_stem(f"{path.stem}-{earlier.hex()}"), path.read_bytes(), force=True)


def train(
    data: StrPath | Sequence[Signal],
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
        data: A file or a folder, or signals with values [count, *grid, channels].
        output: Where to write the model. Its checkpoint lies beside it.
        preset: A `Config`, a name or a file. By default the data's modality picks a small one.
        modulations: The numbers that a signal's code has in the end.
        baseline: The name of one of the paper's baselines, to train at the same budget instead.
        minutes: The time for all stages together.
        steps: The number of meta-steps, instead of `minutes`. The other stages scale with it.
        resume: Whether to go on from the checkpoint, if there is one.
        force: Whether to replace an existing model or checkpoint.
        device: "cpu", "cuda" or "cuda:N".
        backend: The operators': "auto", "reference", "cpu" or "triton".
        report: Is called after each step with a dictionary: `stage`, `step`, `progress`, `loss` and more.
        checkpoint_seconds: The time between checkpoints.

    Raises:
        ConfigError: The preset or an option is wrong.
        InputError: The data cannot be read, or does not suit the preset.
        FileExistsError, ModelError: The output or its checkpoint is in the way, or is from another run.
        TrainingError: The loss became NaN or infinite.
    """
    if minutes is not None and steps is not None:
        raise ConfigError("give minutes or steps, not both")
    if (minutes is not None and not 0 < minutes < math.inf) or (steps is not None and steps < 1):
        raise ConfigError("minutes and steps must be positive")
    if resume and output is None:
        raise ConfigError("resuming needs the output path, beside which the checkpoint lies")
    checkpoint = None if output is None else checkpoint_path(output)
    resuming = resume and checkpoint is not None and checkpoint.exists()
    if output is not None and checkpoint is not None and not (force or resuming):
        refuse_existing(Path(output))
        if checkpoint.exists():
            raise ModelError(f"{checkpoint} exists: use --resume to go on with it, or --force to start again")
    config = _configure(data, preset, modulations)
    config = baselines.baseline(config, baseline) if baseline else config
    check_code_size(config)
    where = pick_device(device)
    dataset, config = _dataset(data, config)
    fingerprint = _fingerprint(config, dataset)
    state = _resumed(checkpoint, fingerprint) if resuming and checkpoint else {"stages": {}}
    if minutes is None and steps is None:
        minutes, steps = state.get("budget", (None, None))
    with process_group(where) as world:
        world.broadcast(None)  # no process writes a checkpoint before all have looked for one
        run = Run(
            meta_plan(config) | coding_plan(config),
            config.training.seed,
            minutes,
            1.0 if steps is None else steps / max(1, config.training.steps),
            checkpoint,
            checkpoint_seconds,
            report or (lambda event: None),
            world,
            state | {"fingerprint": fingerprint, "budget": (minutes, steps)},
        )
        learner = meta_train(config, dataset, run, where, backend)
    if world.rank:
        return None
    run.world = World()
    model = Model(config, fit_tables(learner, dataset, run))
    if output is not None:
        if resuming and not force:
            _keep_earlier_model(Path(output), model)
        model.save(output, force=force or resuming)
    return model
