"""A block of integers, within a tolerance. The encoder tries each way of scanning it on a sample."""

import math
from typing import NamedTuple

import numpy as np

from mscn_fast import _bounded
from mscn_fast.bounded.layout import MOST_CHANNELS, Array, Region
from mscn_fast.core.wire import Reader, signed, varint
from mscn_fast.errors import FormatError

MOST_VALUE, TAPS = _bounded.MOST_VALUE, _bounded.TAPS
NUMBER_TERMS, BIT_TERMS = _bounded.NUMBER_TERMS, _bounded.BIT_TERMS
RASTER, PLANES, DEPTH_FIRST, DEPTH_LAST = range(4)
LOCAL_BITS = 8
OWN_TAPS = 11  # those in a value's own slice come first
_HAS_WEIGHTS, _IS_QUICK = 4, 8
# By effort: the most values of a trial, and the places that weights are fitted on.
_TRIAL_VALUES, _FITTED_PLACES = (0, 1 << 14, 1 << 16, 1 << 17, 1 << 20), (1 << 10, 1 << 11, 1 << 12, 1 << 14, 1 << 16)
USUAL_EFFORT, THOROUGH_EFFORT = 2, 3
_QUICK_FROM = 1 << 15  # values. The other coder learns faster, and takes only milliseconds for fewer
_MOST_WEIGHT = (1 << 29) - 1
_MONTHS = 12
_ROWS_AT_ONCE = 256  # for a larger product NumPy starts threads, which would keep the cores from other blocks


class Hints(NamedTuple):
    """What both sides know before a block is coded."""

    terms: Array | None = None  # the adaptive model's state
    spread: Array | None = None  # [H, W] int64: a prediction's expected error, in 16ths
    local_weights: Array | None = None  # [H, W, TAPS] int32, with LOCAL_BITS fractional bits
    is_skipped: Array | None = None  # [I, D, H, W] bool

    def within(self, region: Region) -> "Hints":
        spread, weights = (None if table is None else table[region[2:]] for table in (self.spread, self.local_weights))
        return Hints(self.terms, spread, weights, None if self.is_skipped is None else self.is_skipped[region])

    def fresh_terms(self, count: int) -> Array:
        return self.terms.copy() if self.terms is not None and len(self.terms) == count else np.zeros((count, 2), "i4")


class Plan(NamedTuple):
    scan: int
    lags: tuple[int, int] = (1, 2)
    bits: int = LOCAL_BITS
    weights: Array | None = None  # [classes, TAPS], for the classes of `_classes`
    is_quick: bool = False


def _classes(shape: tuple[int, ...], lags: tuple[int, int]) -> Array:
    """[I * D]: slices share their weights if they have the same earlier slices, and are of the same channel."""
    slices, period = np.arange(shape[0] * shape[1]), shape[1] if shape[1] <= MOST_CHANNELS else 1
    return ((slices >= lags[0]) + 2 * (slices >= lags[1])) * period + slices % period


def _has_taps(shape: tuple[int, ...], lags: tuple[int, int]) -> Array:
    """[classes, TAPS]: the weights that a file holds."""
    classes = _classes(shape, lags)
    first = np.full(4 * MOST_CHANNELS, -1)
    first[classes[::-1]] = np.arange(len(classes))[::-1]
    return first[:, None] >= np.repeat([0, *lags], [OWN_TAPS, 8, 4])


def run(
    stream: bytes | None, values: Array, tolerance: int, plan: Plan, hints: Hints, terms: Array | None = None
) -> bytes:
    """`values` [I, D, H, W] are contiguous, and end up as the decoded ones. Given `terms` go on learning in place."""
    weights, local, flat = None, hints.local_weights, values.reshape(-1, *values.shape[2:])
    if plan.scan == RASTER:
        weights = np.zeros((len(flat), TAPS), np.int32)
        if plan.weights is not None:
            weights[:] = plan.weights[_classes(values.shape, plan.lags)]
        elif local is None:  # left + up - upper left
            weights[:, :2] = 1 << plan.bits, -1 << plan.bits
    skipped = None if hints.is_skipped is None else np.ascontiguousarray(hints.is_skipped).view(np.uint8)
    given = stream, flat, tolerance, plan.scan, None if skipped is None else skipped.reshape(flat.shape), plan.lags
    if plan.is_quick:
        if (written := _bounded.code_quickly(*given, weights, plan.bits)) is None:
            raise FormatError("the file is damaged: a block's stream does not end where it should")
        return written
    return _bounded.code_numbers(
        *given,
        weights,
        plan.bits,
        hints.fresh_terms(NUMBER_TERMS) if terms is None else terms,
        None if hints.spread is None else np.ascontiguousarray(hints.spread),
        None if local is None else np.ascontiguousarray(local << plan.bits - LOCAL_BITS),
    )


def regression_rows(values: Array, lags: tuple[int, int], places: Array, tolerance: float) -> tuple[Array, Array]:
    """The raster scan's taps [places, TAPS] and what they should add up to, with the noise that decoded values have."""
    rows = _bounded.taps_at(values.reshape(-1, *values.shape[2:]), lags, places)
    taps, targets = rows[:, :-1].astype(float), (values.ravel()[places] - rows[:, -1]).astype(float)
    if tolerance:
        noise = np.random.default_rng(0).uniform(-tolerance, tolerance, (len(places), TAPS + 1))
        # Each tap is a difference from a left neighbour: the value's own, or that in an earlier slice.
        bases = [-1] * (OWN_TAPS + 1) + [OWN_TAPS] * 7 + [-1] + [OWN_TAPS + 8] * 3
        noise[:, OWN_TAPS - 1] = 0
        taps, targets = taps + (noise[:, :-1] - noise[:, bases]) * taps.any(0), targets - noise[:, -1]
    return taps, targets


def robust_fit(taps: Array, targets: Array) -> Array:
    """Least squares that are reweighted towards the least sum of logarithms, which is what bits are."""
    errors, rows = np.abs(targets), np.zeros((-(-len(taps) // _ROWS_AT_ONCE) * _ROWS_AT_ONCE, taps.shape[1] + 1))
    for _ in range(3):
        rows[: len(taps)] = np.column_stack([taps, targets]) / (errors + np.median(errors) + 1)[:, None] ** 0.75
        parts = rows.reshape(-1, _ROWS_AT_ONCE, rows.shape[1])
        sums = (parts.mT @ parts).sum(0)
        gram = sums[:-1, :-1]
        weights = np.linalg.solve(gram + np.diag(1e-11 * gram.diagonal() + 1e-9), sums[-1, :-1])
        errors = np.abs(targets - np.einsum("pt,t->p", taps, weights))
    return weights


def _best_lags(values: Array) -> tuple[int, int]:
    """Back to the slices whose slopes are most like a slice's own."""
    flat = values.reshape(len(values) * values.shape[1], -1)
    lags = [lag for lag in dict.fromkeys((1, 2, 3, 4, values.shape[1], _MONTHS)) if 2 * lag <= len(flat)]
    if len(lags) < 3 or flat.shape[1] < 2:
        return 1, 2
    places = np.linspace(1, flat.shape[1] - 1, max(8, (1 << 14) // len(flat))).astype(int)
    slopes = flat[:, places] - flat[:, places - 1]
    slopes = np.sign(slopes) * np.sqrt(np.abs(slopes))
    first, second, *_ = sorted(lags, key=lambda lag: -abs(float((slopes[lag:] * slopes[:-lag]).sum())))
    return first, second


def _fitted_raster(values: Array, tolerance: int, hints: Hints, fitted: int) -> Plan:
    lags, plane = _best_lags(values), math.prod(values.shape[2:])
    classes, weights, gain = _classes(values.shape, lags), np.zeros((4 * MOST_CHANNELS, TAPS)), 1.0
    random = np.random.default_rng(0)
    for own in np.unique(classes):
        slices = np.flatnonzero(classes == own)
        count = len(slices) * plane
        picks = np.sort(random.choice(count, min(count, fitted * count // values.size + fitted // 8), replace=False))
        places = slices[picks // plane] * plane + picks % plane
        places = places if hints.is_skipped is None else places[~hints.is_skipped.ravel()[places]]
        if len(places):
            taps, targets = regression_rows(values, lags, places, tolerance)
            if hints.local_weights is not None:
                targets -= (taps * hints.local_weights.reshape(plane, TAPS)[places % plane]).sum(1) / 2**LOCAL_BITS
            weights[own] = robust_fit(taps, targets)
            gain = max(
                gain, np.abs(taps).mean() / (np.abs(targets - np.einsum("pt,t->p", taps, weights[own])).mean() + 1)
            )
    bits = min(20, max(LOCAL_BITS, 5 + round(math.log2(gain))))
    integers = np.rint(np.clip(weights * 2**bits, -_MOST_WEIGHT, _MOST_WEIGHT)).astype(np.int32)
    return Plan(RASTER, lags, bits, integers * _has_taps(values.shape, lags))


def _packed(plan: Plan, shape: tuple[int, ...]) -> bytes:
    if plan.weights is None:
        return bytes([plan.scan | _IS_QUICK * plan.is_quick])
    weights = plan.weights[_has_taps(shape, plan.lags)].tolist()
    return b"".join(
        [bytes([_HAS_WEIGHTS | _IS_QUICK * plan.is_quick, plan.bits]), *map(varint, plan.lags), signed(weights)]
    )


def _read_plan(reader: Reader, shape: tuple[int, ...]) -> Plan:
    first = reader.take(1)[0]
    scan, is_quick = first & ~_IS_QUICK, bool(first & _IS_QUICK)
    if scan < _HAS_WEIGHTS:
        return Plan(scan, is_quick=is_quick)
    bits, lags = reader.take(1)[0], (reader.number(), reader.number())
    if scan > _HAS_WEIGHTS or not LOCAL_BITS <= bits <= 20 or not all(lags):
        raise FormatError("the file is damaged: a block's scan is unknown")
    weights, is_held = np.zeros((4 * MOST_CHANNELS, TAPS), np.int32), _has_taps(shape, lags)
    weights[is_held] = np.clip(reader.signed(int(is_held.sum())), -_MOST_WEIGHT, _MOST_WEIGHT)
    return Plan(RASTER, lags, bits, weights, is_quick)


def is_quick(count: int, effort: int) -> bool:
    """Whether so many values may get the quick coder, which needs format version 3."""
    return effort < THOROUGH_EFFORT and count >= _QUICK_FROM


def _sample(shape: tuple[int, ...], most: int, lag: int) -> Region:
    """A third of the way along each axis. Slices count from the first, so that they keep their classes,
    and a long `lag` keeps more of them.

    A scan from coarse to fine predicts badly at an edge, unless a side is a power of two plus one.
    """
    lengths = list(shape)
    while math.prod(lengths) > 1.2 * most:
        axis = max(
            range(4),
            key=lambda axis: lengths[axis] * (2 if axis < 2 and lag <= MOST_CHANNELS else 1) * (lengths[axis] > 1),
        )
        lengths[axis] = (1 << (lengths[axis] - 2).bit_length() - 1) + 1 if lengths[axis] > 3 else lengths[axis] - 1
    starts = [(whole - own) // 3 * (axis > 1) for axis, (whole, own) in enumerate(zip(shape, lengths, strict=True))]
    return tuple(slice(start, start + own) for start, own in zip(starts, lengths, strict=True))


def write_integers(values: Array, tolerance: int, hints: Hints, effort: int) -> tuple[bytes, Array]:
    """The stream for int64 values [I, D, H, W] within MOST_VALUE, and what it decodes to, which may replace them."""
    values, has_depth = np.ascontiguousarray(values), len(values) * values.shape[1] > MOST_CHANNELS
    quickly = is_quick(values.size, effort) and hints.terms is None
    most, fitted = (
        table[effort if quickly else max(effort, THOROUGH_EFFORT)] for table in (_TRIAL_VALUES, _FITTED_PLACES)
    )
    plans = [Plan(PLANES), *map(Plan, (DEPTH_FIRST, DEPTH_LAST)[: 2 - quickly] * has_depth)]
    plans += [Plan(RASTER)] * ((values.size <= most and not quickly) or hints.local_weights is not None)
    plans += [_fitted_raster(values, tolerance, hints, fitted)] if values.size > 256 else []
    plans = [plan._replace(is_quick=quickly) for plan in plans]

    def whole(plan: Plan) -> tuple[bytes, Array]:
        return _packed(plan, values.shape) + run(None, values, tolerance, plan, hints), values

    if not most:
        return whole(plans[-1])

    def coded(plan: Plan, region: Region) -> tuple[bytes, Array]:
        decoded = values[region].copy()
        return run(None, decoded, tolerance, plan, hints.within(region)), decoded

    most = min(most, max(_TRIAL_VALUES[1], values.size // 12)) if quickly else most
    sample = _sample(values.shape, most, max(plans[-1].lags))
    times = values.size / values[sample].size
    trials = [(_packed(plan, values.shape), *coded(plan, sample)) for plan in plans]
    best = min(range(len(plans)), key=lambda index: len(trials[index][0]) + times * len(trials[index][1]))
    head, stream, decoded = trials[best]
    return (head + stream, decoded) if times == 1 else whole(plans[best])


def read_integers(reader: Reader, shape: tuple[int, ...], tolerance: int, hints: Hints) -> Array:
    """From all that is left."""
    plan, values = _read_plan(reader, shape), np.zeros(shape, np.int64)
    run(reader.take(reader.left), values, tolerance, plan, hints)
    return values


def write_bits(bits: Array, terms: Array) -> bytes:
    """For [I, D, H, W]. The `terms` go on learning in place."""
    return _bounded.code_bits(None, np.ascontiguousarray(bits, np.uint8), terms)


def read_bits(stream: bytes, shape: tuple[int, ...], terms: Array) -> Array:
    bits = np.zeros(shape, np.uint8)
    _bounded.code_bits(stream, bits, terms)
    return bits.view(bool)
