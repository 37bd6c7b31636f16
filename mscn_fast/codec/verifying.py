"""Checks that a file can be read whole, and that it keeps to its bounds."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import msgspec
import numpy as np

from mscn_fast.bounded.layout import Array
from mscn_fast.bounded.limits import Tolerance
from mscn_fast.bounded.mappings import distances
from mscn_fast.codec.decoder.datasets import DecodedDataset
from mscn_fast.codec.decoder.files import DecodedSignal, decode_files
from mscn_fast.codec.formats.archive import Archive, pack_other_values
from mscn_fast.codec.formats.container import Container
from mscn_fast.codec.formats.opening import MscnFileLike, lasting, open_coded
from mscn_fast.core.devices import HOST
from mscn_fast.errors import FormatError, InputError
from mscn_fast.netcdf import reading
from mscn_fast.netcdf.conventions import Numbers, is_numeric
from mscn_fast.netcdf.schema import Source, Variable, place_of, slab_regions
from mscn_fast.signals import modality_for
from mscn_fast.signals.images.modality import as_indices
from mscn_fast.signals.modality import as_signal
from mscn_fast.signals.signal import INDICES

_SLACK = 1 + 1e-12  # for this check's own rounding


def _missed(original: Array, decoded: Array, is_gap: Any, tolerance: Tolerance, zero: float = 0.0) -> str:
    """In the units of the stored numbers."""
    bits = f"u{original.itemsize}"
    is_wrong = np.asarray(original.view(bits) != decoded.view(bits))
    if any(tolerance):
        with np.errstate(invalid="ignore", over="ignore"):
            allowed = tolerance.absolute + tolerance.relative * np.abs(original.astype(float) - zero)
            is_wrong &= is_gap | ~np.isfinite(original) | ~(distances(original, decoded) <= allowed * _SLACK)
    count = int(is_wrong.sum())
    return f"{count:,} of {original.size:,} values {'are out of bounds' if any(tolerance) else 'differ'}" * bool(count)


def _slab_fault(variable: Variable, original: Array, decoded: Array, tolerance: Tolerance) -> str:
    if not is_numeric(variable):
        return "the values differ" * (pack_other_values(variable, original) != pack_other_values(variable, decoded))
    numbers = Numbers(variable)
    original, decoded = (np.asarray(each).view(numbers.dtype) for each in (original, decoded))
    is_gap = numbers.is_missing(original) | numbers.is_missing(decoded)
    stored = tolerance._replace(absolute=tolerance.absolute / abs(numbers.scale))
    return _missed(original, decoded, is_gap, stored, -numbers.offset / numbers.scale)


def _archive_faults(archive: Archive, source: Source | None, model: Any) -> Iterator[str]:
    dataset, theirs = DecodedDataset(archive, model), {x.path: x for x in source.schema.variables} if source else {}
    yield from (f"{own.label} is only in the original" for path, own in theirs.items() if path not in archive.entries)
    for variable in archive.schema.variables:
        entry, other = archive.entries[variable.path], theirs.get(variable.path)
        if source and (other is None or (other.shape, other.dtype) != (variable.shape, variable.dtype)):
            yield f"{variable.label} is not in the original, or has another shape or type there"
            other = None
        for number, region in enumerate(slab_regions(variable.shape, entry.slab)):
            try:
                decoded = dataset.slab(variable, number, region)
            except FormatError as error:
                yield str(error)
                continue
            # A network promises nothing, and its last bits differ between machines.
            if source and other and entry.method != "network":
                fault = _slab_fault(variable, source.stored(other, region), decoded, entry.tolerance)
                yield from [f"{place_of(variable, region)}: {fault}"] * bool(fault)


def _signal_faults(container: Container, original: Any, model: Any) -> list[str]:
    [decoded], header = decode_files([container], model, 1.0, HOST), container.header
    if original is None:
        return []
    if header.uses_network:
        raise InputError("it was coded without a bound, so there is none to check against the original")
    assert isinstance(decoded, DecodedSignal)
    (modality, signal), side = decoded, decoded.signal.side
    size = int.from_bytes(side.get("resolution", b""), "little")
    config = msgspec.structs.replace(
        modality.config, variable=side.get("key", b"").decode(), resolution=size or modality.config.resolution
    )
    theirs = as_signal(modality_for(config), original)
    theirs = as_indices(theirs) if INDICES in theirs.side and "palette" in side and INDICES not in side else theirs
    if (theirs.values.shape, theirs.values.dtype) != (signal.values.shape, signal.values.dtype):
        return ["the original has another shape or type"]
    unit = modality.value_unit(signal)
    tolerance = Tolerance(max(0.0, header.max_error) / unit, max(0.0, -header.max_error) * (unit < math.inf))
    return list(filter(None, [_missed(theirs.values, signal.values, False, tolerance)]))


def verify(data: MscnFileLike, original: Any = None, *, model: Any = None) -> list[str]:
    """Decodes all of a `.mscn` file, and returns a message for each fault. A sound file gives none.

    Args:
        data: The file's bytes, its path, an fsspec URL, or a binary file.
        original: What it was made from, as for `encode`. Every value is then checked against its bound.
        model: As for `decode`.

    Raises:
        ModelError: The model is missing, or is another one.
        InputError: The original cannot be read, or the file has no bound to check.
    """
    try:
        opened = open_coded(lasting(data))
        if isinstance(opened, Container):
            return _signal_faults(opened, original, model)
        with contextlib.nullcontext() if original is None else reading.opened(original) as source:
            faults = list(_archive_faults(opened, source, model))
        if not faults and not opened.is_whole():
            return ["a copy of the index or a checksum is damaged, though every value can still be read"]
        return faults
    except FormatError as error:
        return [str(error)]
