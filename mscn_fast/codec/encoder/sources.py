"""Which modality reads a source. Within a largest error any will do, whatever the model is for."""

import os
from pathlib import Path
from typing import Any

import msgspec
from PIL import Image

from mscn_fast.codec.encoder.options import EncodeOptions
from mscn_fast.config import SignalConfig
from mscn_fast.core.files import files_at, naming
from mscn_fast.errors import InputError
from mscn_fast.netcdf.from_xarray import is_xarray
from mscn_fast.signals import Modality, Samples, Signal, modality_for
from mscn_fast.signals.arrays.any_array import AnyArray
from mscn_fast.signals.fields.modality import SphereFields
from mscn_fast.signals.images.modality import Images
from mscn_fast.signals.registry import known_kinds


def with_options(config: SignalConfig, options: EncodeOptions) -> Modality:
    """The options that concern reading take the place of the model's own."""
    variable = next(iter([*options.variables, *(options.limits.named if options.limits else ())]), config.variable)
    return modality_for(
        msgspec.structs.replace(config, variable=variable, resolution=options.resolution or config.resolution)
    )


def known_suffixes() -> tuple[str, ...]:
    return tuple(suffix for kind in known_kinds() if not kind.is_folder for suffix in kind.suffixes)


def find_any(path: Path) -> list[Path]:
    """The folders that are signals, and the files outside them that any modality reads."""
    folders = {each for kind in known_kinds() if kind.is_folder and path.is_dir() for each in kind.find(path)}
    return sorted([*folders, *(file for file in files_at(path, known_suffixes()) if folders.isdisjoint(file.parents))])


def config_for_bound(source: Any, own: SignalConfig | None) -> SignalConfig:
    """`own` is that of the model, if one was given."""
    if isinstance(source, Signal):
        if own is None:
            raise InputError("a Signal needs its model; without one, give an array or a file")
        return own
    if isinstance(source, Samples):
        scattered = SignalConfig(modality="samples")
        return msgspec.structs.replace(scattered, **modality_for(scattered).settings_for(source))
    if not isinstance(source, str | os.PathLike):
        return SignalConfig() if isinstance(source, Image.Image) else SignalConfig(modality=AnyArray.name)
    path, suffix, kinds = Path(source), Path(source).suffix.lower(), known_kinds()
    with naming(source):
        kind = next((kind for kind in kinds if kind.claims(path) or (kind.is_folder and path.is_dir())), None)
    if kind is None and own and suffix in modality_for(own).suffixes and suffix != ".png":  # which need not be a mask
        return own
    kind = kind or next((kind for kind in kinds if not kind.is_folder and suffix in kind.suffixes), None)
    if kind is None or kind.is_picture:
        return SignalConfig()
    if own and own.modality == kind.name:
        return own
    reading: Any = {"variable": own.variable, "resolution": own.resolution} if own else {}
    return SignalConfig(
        modality=kind.name, dimensions=kind.fixed_axes or 2, channels=(*kind.fixed_channels, 1)[0], **reading
    )


def check_kind(source: Any, modality: Modality) -> None:
    """Raises InputError for what is plainly of another kind than the picture model's."""
    if type(modality) is not Images:  # a subclass may read anything
        return
    path = Path(source) if isinstance(source, str | os.PathLike) else None
    found = [kind for kind in known_kinds(with_plugins=False) if kind.noun and kind.claims(path)] if path else []
    for kind in [SphereFields] if is_xarray(source) else found:
        advice = "give a largest error with --max-error, or a model that was trained on such data"
        raise InputError(f"this is {kind.noun}, which the model is not for; {advice}")
