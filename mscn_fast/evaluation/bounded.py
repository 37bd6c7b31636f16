"""Bytes within a largest error, beside SZ3, SPERR and ZFP. Each codec gets the same array, and no metadata counts."""

import functools
import io
import math
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mscn_fast.bounded.arrays import read_array, write_array
from mscn_fast.bounded.layout import Array
from mscn_fast.bounded.prior import Prior
from mscn_fast.bounded.scans import USUAL_EFFORT
from mscn_fast.core.extras import require

OURS, NO_MODEL = "mscn_fast", "mscn_fast, no model"
RIVALS = ("SZ3", "SPERR", "ZFP")
_BOUND_SHARES = (1e-2, 4e-3, 1e-3, 2e-4)  # of the values' range
_MOST_CHUNK_VALUES = 1 << 25
Point = dict[str, Any]


class Trial(NamedTuple):
    size: int
    decoded: Array
    encode_seconds: float
    decode_seconds: float


def _round_number(value: float) -> float:
    power = math.floor(math.log10(value))
    return min((float(f"{digit}e{power}") for digit in (1, 2, 5, 10)), key=lambda near: abs(math.log(near / value)))


def usual_bounds(arrays: Sequence[Array]) -> list[float]:
    """Round numbers, from a hundredth of the values' range downwards."""
    present = [array[np.isfinite(array)].astype(float) for array in arrays]
    span = max((float(np.ptp(values)) for values in present if values.size), default=0.0) or 1.0
    return list(dict.fromkeys(_round_number(span * share) for share in _BOUND_SHARES))


def our_trial(array: Array, bound: float, prior: Prior | None, effort: int = USUAL_EFFORT) -> Trial:
    began = time.perf_counter()
    coded = write_array(array, bound, prior, effort=effort)
    middle = time.perf_counter()
    decoded = read_array(coded.data, array.shape, array.dtype, prior if coded.uses_prior else None)
    return Trial(len(coded.data), decoded, middle - began, time.perf_counter() - middle)


def rival_trial(name: str, array: Array, bound: float) -> Trial:
    """All time steps are one chunk. The rivals know no gaps, so these hold the mean, and cost them nothing."""
    plugin, h5py = require("hdf5plugin", "rivals"), require("h5py", "rivals")
    # Without `swap`, SPERR reads the axes in Fortran's order, and takes twice the bytes.
    filters = {"SZ3": lambda: plugin.SZ3(absolute=bound), "SPERR": lambda: plugin.Sperr(absolute=bound, swap=True)}
    options = filters.get(name, lambda: plugin.Zfp(accuracy=bound))()
    values = array.astype(array.dtype if array.dtype.kind == "f" and array.itemsize > 2 else np.float64).squeeze()
    is_present = np.isfinite(values)
    values = np.where(is_present, values, values[is_present].mean() if is_present.any() else 0)
    values = values.reshape(-1, *values.shape[-2:]) if values.ndim > 3 else values
    steps = min(len(values), max(2, _MOST_CHUNK_VALUES // values[0].size))
    with h5py.File(io.BytesIO(), "w", rdcc_nbytes=0) as file:
        began = time.perf_counter()
        stored = file.create_dataset("values", data=values, chunks=(steps, *values.shape[1:]), **options)
        file.flush()
        middle = time.perf_counter()
        decoded = stored[...].reshape(array.shape)
        return Trial(stored.id.get_storage_size(), decoded, middle - began, time.perf_counter() - middle)


def _suits(name: str, array: Array, bound: float) -> bool:
    """These filters end the process when they are given what they cannot take."""
    return bound > 0 and array.size >= 64 and array.squeeze().ndim >= (2 if name == "SPERR" else 1)


def _point(arrays: Sequence[Array], bound: float, trial: Callable[[Array], Trial]) -> Point:
    size, reached, encoding, decoding = 0, 0.0, 0.0, 0.0
    for array in arrays:
        own = trial(array)
        with np.errstate(invalid="ignore"):
            errors = np.abs(own.decoded.astype(float) - array)
        size, reached = size + own.size, max(reached, float(errors.max(where=np.isfinite(array), initial=0)))
        encoding, decoding = encoding + own.encode_seconds, decoding + own.decode_seconds
    figures = {"bound": bound, "bytes": size, "bits_a_value": 8 * size / max(1, sum(array.size for array in arrays))}
    return figures | {"max_error": reached, "encode_seconds": encoding, "decode_seconds": decoding}


def _paybacks(curves: dict[str, list[Point]], fields: int, model_bytes: int) -> Iterator[Point]:
    """The number of fields after which the bytes that the model saves outweigh its file."""
    for index, own in enumerate(curves[OURS]):
        savings = {
            name: (curves[name][index]["bytes"] - own["bytes"]) / fields for name in (NO_MODEL, "SZ3") if name in curves
        }
        yield {"bound": own["bound"]} | {
            name: math.ceil(model_bytes / saved) if saved > 0 else None for name, saved in savings.items()
        }


def evaluate_bounds(
    arrays: Sequence[Array], bounds: Sequence[float], prior: Prior | None, model: Path | None, rivals: Sequence[str]
) -> dict[str, Any]:
    codecs: dict[str, Callable[..., Trial]] = {OURS: lambda array, bound: our_trial(array, bound, prior)}
    if prior is not None:
        codecs[NO_MODEL] = lambda array, bound: our_trial(array, bound, None)
    for name in (name for name in rivals if all(_suits(name, array, min(bounds)) for array in arrays)):
        codecs[name] = functools.partial(rival_trial, name)
    curves = {
        name: [_point(arrays, bound, functools.partial(codec, bound=bound)) for bound in bounds]
        for name, codec in codecs.items()
    }
    results: dict[str, Any] = {"values": sum(array.size for array in arrays), "curves": curves}
    if prior is not None and model is not None:
        fields = max(1, results["values"] // math.prod(prior.shape))
        model_bytes = model.stat().st_size
        results |= {
            "fields": fields,
            "model_bytes": model_bytes,
            "paid_back": list(_paybacks(curves, fields, model_bytes)),
        }
    return results
