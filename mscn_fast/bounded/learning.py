"""Fitting a prior to items of an archive."""

from collections.abc import Callable

import numpy as np

from mscn_fast.bounded import scans
from mscn_fast.bounded.layout import Array, arranged, arranged_shape
from mscn_fast.bounded.prior import Prior, packed_terms
from mscn_fast.bounded.scans import BIT_TERMS, LOCAL_BITS, NUMBER_TERMS, OWN_TAPS, RASTER, Plan

_TYPICAL_ERROR = 4096  # in the units in which items are rounded here
_BOUNDS = (0.3, 2.0, 0.08, 1.0, 4.0, 0.6)  # in typical errors; the terms learn at each in turn
_NOISE = 0.4  # the bound that the predictor is fitted for, in typical errors
_LOCAL_RIDGE = 8.0  # items' worth
_VALUES_AT_ONCE = 1 << 16


def learn_bits(items: Array, has_time: Callable[[], bool]) -> dict[str, Array]:
    """From [count, *grid] booleans."""
    terms, at_once = np.zeros((BIT_TERMS, 2), np.int32), max(1, 8 * _VALUES_AT_ONCE // items[0].size)
    for start in range(0, len(items), at_once):
        scans.write_bits(np.concatenate([arranged(item) for item in items[start : start + at_once]]), terms)
        if not has_time():
            break
    return {"terms": packed_terms(terms), "shape": np.array(items.shape[1:])}


def _rows(left: Array, places: Array) -> tuple[Array, Array]:
    taps, targets = scans.regression_rows(left, (len(left), len(left)), places, _NOISE * _TYPICAL_ERROR)
    return taps[:, :OWN_TAPS], targets


def _own_weights(left: Array, places: Array, shared: Array) -> tuple[Array, Array]:
    """What each of the plane's `places` adds to the `shared` weights, and the mean error that is then left."""
    count = len(left)
    taps, targets = _rows(left, (places[:, None] + left[0].size * np.arange(count)).ravel())
    taps = taps.reshape(len(places), count, OWN_TAPS)
    misses, gram = targets.reshape(len(places), count) - taps @ shared, taps.mT @ taps
    ridge = _LOCAL_RIDGE / count * np.einsum("pii->pi", gram) + 1
    inverse = np.linalg.inv(gram + ridge[..., None] * np.eye(OWN_TAPS))
    own = inverse @ (taps.mT @ misses[..., None])
    leverage = (taps @ inverse * taps).sum(-1)  # dividing by 1 less it gives the error of an item that was left out
    return own[..., 0], np.abs((misses - (taps @ own)[..., 0]) / (1 - leverage)).mean(1)


def _local_predictor(left: Array, has_time: Callable[[], bool]) -> tuple[Array, Array]:
    """For integers [count, 1, H, W]: each place's weights [H, W, OWN_TAPS], and the mean error that they leave."""
    count, _, height, width = left.shape
    shared = scans.robust_fit(*_rows(left, np.arange(0, left.size, left.size // 50_000 | 1)))
    bands = np.array_split(np.arange(height * width), min(height * width, 1 + left.size // _VALUES_AT_ONCE))
    own, errors = np.zeros((height * width, OWN_TAPS)), np.full(height * width, np.nan)
    for turn, index in enumerate(np.random.default_rng(0).permutation(len(bands))):
        if turn and not has_time():
            break
        own[bands[index]], errors[bands[index]] = _own_weights(left, bands[index], shared)
    errors = np.nan_to_num(errors, nan=float(np.nanmean(errors)))
    errors = (count * errors + 2 * errors.mean()) / (count + 2)
    weights = np.clip(np.rint((shared + own) * 2**LOCAL_BITS), -32767, 32767).astype(np.int16)
    return weights.reshape(height, width, OWN_TAPS), errors.reshape(height, width)


def learn_numbers(items: Array, has_time: Callable[[], bool]) -> dict[str, Array]:
    """From at least two items [count, *grid], with NaN where values are missing."""
    shape, item = items.shape[1:], arranged_shape(items.shape[1:])
    items = np.stack([arranged(each) for each in items]).reshape(len(items), -1, *item[2:]).astype(float)
    is_present = np.isfinite(items)
    totals, counts = np.where(is_present, items, 0).sum(0), is_present.sum(0)
    mean = np.where(counts > 0, totals / np.maximum(counts, 1), totals.sum() / max(1, counts.sum()))
    changes, terms = np.where(is_present, items - mean, 0), np.zeros((NUMBER_TERMS, 2), np.int32)
    rough = np.diff(np.diff(changes, axis=-1, prepend=0), axis=-2, prepend=0)
    unit = (float(np.abs(rough).mean()) + 1e-30) / _TYPICAL_ERROR
    integers = np.rint(changes / unit).astype(np.int64)
    tables = {"shape": np.array(shape), "mean": mean.astype(np.float32), "terms": packed_terms(terms)}
    if len(mean) == 1:
        tables["weights"], errors = _local_predictor(integers, has_time)
        tables["spread"] = np.maximum(errors * unit, 1e-30).astype(np.float32)
    hints, at_once = Prior(tables).hints(unit), max(1, min(len(items) // len(_BOUNDS), _VALUES_AT_ONCE // mean.size))
    for turn, start in enumerate(range(0, len(items), at_once)):
        tolerance = round(_BOUNDS[turn % len(_BOUNDS)] * _TYPICAL_ERROR)
        scans.run(None, integers[start : start + at_once].copy(), tolerance, Plan(RASTER), hints, terms)
        if not has_time():
            break
    return tables | {"terms": packed_terms(terms)}
