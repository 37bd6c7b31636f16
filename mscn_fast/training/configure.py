"""From what the caller asked for, and from the data, to a whole configuration."""

import fnmatch
import math
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from mscn_fast.config import MOST_CONTEXT_CODES, Config
from mscn_fast.core.files import StrPath
from mscn_fast.errors import ConfigError, MscnWarning
from mscn_fast.meta.learner import method_of
from mscn_fast.netcdf.units import same_units
from mscn_fast.signals import detect, modality_for
from mscn_fast.signals.registry import detect_in_memory
from mscn_fast.training import baselines
from mscn_fast.training.data.corpus import Corpus
from mscn_fast.training.presets import load_preset

_WIDENS_UP_TO = 4096  # modulations
_LARGEST_WHOLE_IMAGE = 64 * 64
_FEWEST_TO_HOLD_ONE_OUT = 4


def default_preset(data: Any, modulations: int | None) -> str:
    """For a path or something indexable. So many `modulations` are for a whole signal, and not for a patch."""
    name = detect(data) if isinstance(data, Path) else detect_in_memory(data)
    return name.replace("patches", "grid") if modulations and name.startswith("patches") else name


def preset_for_corpus(name: str, corpus: Corpus) -> str:
    """Once the data has been read, small images of one size are taken whole."""
    is_small = len(corpus.grids) == 1 and math.prod(*corpus.grids) <= _LARGEST_WHOLE_IMAGE
    return "small-images" if name == "images" and is_small else name


def _widened(config: Config, modulations: int) -> Config:
    """Nobody chose this network, so it widens to leave the gates a choice."""
    needed = 16 * math.ceil(1.1 * min(modulations, _WIDENS_UP_TO) / config.network.depth / 16)
    return config.changed(network={"width": max(config.network.width, needed)})


def with_patch_for(config: Config, channels: int) -> Config:
    """Nobody chose this patch, so it shrinks to hold about as many values, where the data has more channels."""
    signal = config.signal
    if not signal.patch or channels <= signal.channels:
        return config
    patch = max(2, round(signal.patch * (signal.channels / channels) ** (1 / signal.dimensions) / 2) * 2)
    latents = min(config.adaptation.latents, patch**signal.dimensions * channels)
    return config.changed(signal={"patch": patch, "channels": channels}, adaptation={"latents": latents})


def with_modulations(config: Config, modulations: int | None) -> Config:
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


def requested(preset: Config | StrPath, modulations: int | None, baseline: str | None, widens: bool) -> Config:
    config = preset.changed() if isinstance(preset, Config) else load_preset(preset)
    config = with_modulations(_widened(config, modulations or 0) if widens else config, modulations)
    if config.sparsity.candidates and config.method == "descent":
        config = baselines.by_maml(config)
    config = baselines.baseline(config, baseline) if baseline else config
    size = config.adaptation.latents or config.sparsity.budget or config.network.width * config.network.depth
    if config.coding.quantiser == "context" and size > MOST_CONTEXT_CODES:  # now, so that hours are not lost to it
        raise ConfigError(f"the context quantiser takes at most {MOST_CONTEXT_CODES} numbers a signal, not {size}")
    if method_of(config).is_linear and not modality_for(config.signal).is_on_grid:
        if config.training.warm_start_steps:
            raise ConfigError(
                f"a warm start needs signals on a grid, and {config.signal.modality} draws its own batches"
            )
        return config.changed(training={"warm_start_ratio": 0.0})
    return config


def warn_of_ignored_keys(config: Config, chosen: Iterable[str]) -> None:
    """`chosen` are the keys, as section.key, that do not come from a bundled preset."""

    def is_ignored(section: str, key: str) -> bool:
        is_set = getattr(getattr(config, section), key) != getattr(getattr(Config(), section), key)
        patterns = method_of(config).ignores if section in ("adaptation", "training") else ()
        return is_set and any(fnmatch.fnmatch(key, pattern) for pattern in patterns)

    if ignored := [name for name in chosen if is_ignored(*name.split("."))]:
        warnings.warn(f"the method {config.method} ignores {' and '.join(ignored)}", MscnWarning, stacklevel=4)


def _quantity(corpus: Corpus) -> dict[str, str]:
    """The name and the units that all of the data has."""
    names, units = (sorted(set(filter(None, each))) for each in zip(*corpus.quantities, strict=True))
    if not (agree := all(same_units(units[0], other) for other in units)):
        warnings.warn(f"the data mixes the units {' and '.join(units)}; convert it to one", MscnWarning, stacklevel=5)
    return {"quantity": names[0] if len(names) == 1 else "", "units": units[0] if units and agree else ""}


def fitted_to_data(config: Config, corpus: Corpus) -> Config:
    """With what the data measures, its value range, and a held-out share that holds out at least one item."""
    holdout = config.signal.holdout
    if holdout and _FEWEST_TO_HOLD_ONE_OUT <= len(corpus) < round(1 / holdout):
        holdout = 1 / len(corpus)
    value_range = config.signal.value_range or corpus.value_range(holdout)
    quantity = {key: getattr(config.signal, key) or found for key, found in _quantity(corpus).items()}
    read_as = corpus.sources.modality.config
    layout = {"dimensions": read_as.dimensions, "channels": read_as.channels, "extent": read_as.extent or corpus.extent}
    return config.changed(signal={"holdout": holdout, "value_range": value_range, **quantity, **layout})


def described(config: Config, corpus: Corpus) -> str:
    """What training takes the data for."""
    signal, sizes = config.signal, sorted(corpus.grids, key=math.prod)
    grids = " to ".join(dict.fromkeys("x".join(map(str, grid)) for grid in (sizes[0], sizes[-1])))
    channels = f"{signal.channels} channel{'s' * (signal.channels > 1)}"
    return f"took the data for {len(corpus):,} items of the modality {signal.modality}: {grids} points with {channels}"
