"""Modalities by name, and telling a modality from data."""

import contextlib
import os
import pkgutil
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, TypeVar

from mscn_fast.config import SignalConfig
from mscn_fast.errors import ConfigError, InputError
from mscn_fast.signals.arrays.files import ARRAY_SUFFIXES, as_array, read_array
from mscn_fast.signals.arrays.kinds import array_preset, has_pixels, patch_preset
from mscn_fast.signals.elements import content_of
from mscn_fast.signals.modality import Modality
from mscn_fast.signals.samples import holds_samples
from mscn_fast.signals.signal import Array, Samples, Signal

T = TypeVar("T")
# Each is imported when it is first needed, so that opening a picture takes little time.
_KNOWN: dict[str, type[Modality] | str] = {
    "scene": "scenes.modality:Scenes",
    "image": "images.modality:Images",
    "field": "fields.modality:SphereFields",
    "voxels": "shapes.voxels:Voxels",
    "sdf": "shapes.sdf:DistanceFunctions",
    "grid": "arrays.measured_arrays:MeasuredArrays",
    "array": "arrays.any_array:AnyArray",
    "mesh": "shapes.meshes:Meshes",
    "raster": "arrays.rasters:Rasters",
    "samples": "samples:ScatteredSamples",
    "standardised-grid": "arrays.standardised:StandardisedArrays",
    "audio": "audio:Audio",
    "nifti": "nifti:NiftiVolumes",
}
_GIVE_WAY = ("audio", "nifti")  # to a user's own modality for such files
_ARRAYS_LOOKED_AT = 8


def _kind(name: str) -> type[Modality]:
    return pkgutil.resolve_name(f"{__package__}.{kind}") if isinstance(kind := _KNOWN[name], str) else kind


def register(kind: type[Modality]) -> type[Modality]:
    """Makes a `kind` of signal known in this process, and returns it, so that it can be a class decorator.

    For the command line, list the class under the entry-point group `mscn_fast.modalities`.
    """
    _KNOWN[kind.name] = kind
    return kind


def _load_plugins() -> None:
    from importlib.metadata import entry_points

    for entry in entry_points(group="mscn_fast.modalities"):
        register(entry.load())


def modality_for(config: SignalConfig) -> Modality:
    """The modality that a `config`'s `[signal]` section names. Raises ConfigError for an unknown one."""
    if config.modality not in _KNOWN:
        _load_plugins()
    if config.modality not in _KNOWN:
        raise ConfigError(f"unknown modality {config.modality!r}; known ones are {', '.join(_KNOWN)}")
    return _kind(config.modality)(config)


def known_kinds(with_plugins: bool = True) -> list[type[Modality]]:
    """Looking for plug-ins takes milliseconds."""
    if with_plugins:
        _load_plugins()
    taken = {suffix for kind in _KNOWN.values() if not isinstance(kind, str) for suffix in kind.suffixes}
    displaced = [name for name in _GIVE_WAY if isinstance(_KNOWN[name], str) and taken & {*_kind(name).suffixes}]
    return [_kind(name) for name in _KNOWN if name not in displaced]


def _spread(items: Sequence[T]) -> Iterator[T]:
    return (items[index] for index in range(0, len(items), -(-len(items) // _ARRAYS_LOOKED_AT)))


def _readable(files: Iterable[Path]) -> Iterator[Array]:
    for file in files:
        with contextlib.suppress(InputError, OSError):  # whoever reads them all reports it
            yield read_array(file, quiet=True)[0]


def detect(path: Path) -> str:
    """The name of the small preset for the kind of signal that `path`, a file or folder, mostly holds.

    Raises InputError if it does not exist, or holds no known kind.
    """
    if not path.exists():
        raise InputError(f"{path} does not exist")
    kinds = [kind for kind in known_kinds() if kind.preset]
    for kind in (kind for kind in kinds if kind.is_folder and path.is_dir() and kind.find(path)):
        return kind.preset
    found = {
        kind: [file for file in kind.find(path) if file.name.lower().endswith(kind.suffixes)]
        for kind in kinds
        if not kind.is_folder
    }
    kind = max(found, key=lambda candidate: len(found[candidate]))
    if not found[kind]:
        raise InputError(f"{path} holds no kind of signal that mscn_fast reads")
    arrays = [file for file in found[kind] if file.suffix.lower() in ARRAY_SUFFIXES]
    if arrays and len(arrays) * 2 >= len(found[kind]):
        if holds_samples(arrays[0]):
            return "samples"
        first = read_array(arrays[0], quiet=True)[0]
        return patch_preset([first] if len(arrays) == 1 else _readable(_spread(arrays))) or array_preset(first)
    return kind.preset


def detect_in_memory(data: Sequence[Any]) -> str:
    """`detect` for a data set. Raises ConfigError for a `Signal`, whose kind cannot be told."""
    source = content_of(data[0]) if len(data) else None
    if source is None or isinstance(source, Signal):
        raise ConfigError("signals in memory need a preset")
    if isinstance(source, str | os.PathLike):
        return detect(Path(source))
    if isinstance(source, Samples):
        return "samples"
    if hasattr(source, "coords"):
        return _kind("field").preset
    array = as_array(source)
    is_coloured = array.ndim == 3 and min(array.shape) in (3, 4) and has_pixels(array)
    if is_coloured:
        return _kind("image").preset
    is_array = hasattr(source, "shape") and not hasattr(data, "shape")
    arrays = (as_array(content_of(each)) for each in _spread(data)) if is_array else [array]
    return patch_preset(arrays) or array_preset(array.squeeze())
