"""One block of values as a record. Records nest: what cannot be coded within the bound goes into an exact one."""

import math
import zlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mscn_fast.bounded import scans
from mscn_fast.bounded.layout import Array
from mscn_fast.bounded.mappings import Mapping, distances, from_keys, ordered_keys, too_coarse
from mscn_fast.bounded.prior import Prior
from mscn_fast.bounded.ratios import Ratios, Relative
from mscn_fast.bounded.scans import BIT_TERMS, THOROUGH_EFFORT, Hints
from mscn_fast.core.wire import Reader, inflated, sized, varint
from mscn_fast.errors import FormatError

_PLAIN, _DEFLATED, _CONSTANT, _TWO_VALUES, _PALETTE, _NUMBERS, _RATIOS = range(7)
_KIND, _HAS_EXCEPTIONS, _HAS_PATCHES, _USES_PRIOR, _SHARES_GAPS = 7, 8, 16, 32, 64
_MOST_NESTING = 4
_SMALL, _SAMPLE = 1 << 12, 1 << 15


class Promise(NamedTuple):
    """What must hold of a block once it is decoded, and what may help."""

    max_error: float = 0.0
    is_exact: Array | None = None  # values that must come back as they are, such as missing ones
    forbidden: Sequence[Any] = ()  # values that no other may turn into
    prior: Prior | None = None
    trusts_prior: bool = False  # otherwise the block is also tried without it
    nesting: int = 0
    effort: int = THOROUGH_EFFORT
    relative: Relative | None = None  # with it, `max_error` is a share of each value


class Record(NamedTuple):
    data: bytes
    max_error: float = 0.0  # as reached

    @property
    def uses_prior(self) -> bool:
        return bool(self.data[0] & _USES_PRIOR)


def _little(values: Array) -> Array:
    return np.ascontiguousarray(values, values.dtype.newbyteorder("<"))


def _read_plain(data: bytes, dtype: np.dtype[Any]) -> Array:
    return (
        np.frombuffer(data, np.uint8) > 0
        if dtype.kind == "b"
        else np.frombuffer(data, dtype.newbyteorder("<")).astype(dtype)
    )


def _stored(block: Array) -> Record:
    plain = _little(block).reshape(-1).view(np.uint8)
    deflated = zlib.compress(plain.reshape(-1, block.itemsize).T.tobytes(), wbits=-15)
    return Record(bytes([_DEFLATED]) + deflated if len(deflated) < len(plain) else bytes([_PLAIN]) + plain.tobytes())


def _read_deflated(data: bytes, count: int, dtype: np.dtype[Any]) -> Array:
    if len(planes := inflated(data, count * dtype.itemsize)) != count * dtype.itemsize:
        raise FormatError("the file is damaged: a block is not of its size")
    return _read_plain(np.frombuffer(planes, np.uint8).reshape(dtype.itemsize, -1).T.tobytes(), dtype)


def _exactly(promise: Promise, deeper: int = 0) -> Promise:
    return Promise(nesting=promise.nesting + deeper, effort=promise.effort)


def _nested(values: Array, promise: Promise) -> bytes:
    return sized(write_record(values.reshape((1,) * (4 - values.ndim) + values.shape), _exactly(promise, 1)).data)


def _exceptions(block: Array, promise: Promise) -> tuple[Array, float]:
    """The values that are stored apart, and the bound for the others."""
    given = np.zeros(block.shape, bool) if promise.is_exact is None else promise.is_exact
    if promise.relative is not None:
        return given | ~np.isfinite(block) | (block == np.float64(promise.relative.zero)), promise.max_error
    if block.dtype.kind != "f":
        return given, promise.max_error
    gaps = given | ~np.isfinite(block)
    coarse = given | too_coarse(block, promise.max_error) if promise.max_error else gaps
    # Where the bound is too fine for most values, all are exact, and only the gaps would disturb the prediction.
    return (coarse, promise.max_error) if 2 * coarse.sum() <= block.size + gaps.sum() else (gaps, 0.0)


def _mapping_of(rest: Array, max_error: float, relative: Relative | None) -> tuple[Mapping | Ratios, float]:
    """With the bound that it keeps to."""
    ends = np.array([rest.min(), rest.max()], rest.dtype)
    if relative is not None and ends[0] < ends[1] and (ratios := Ratios.of(ends, max_error, relative)):
        return ratios, max_error
    if relative is not None or not (max_error and ends[0] < ends[1]):  # zeros have signs
        max_error, keys = 0.0, ordered_keys(rest)
        ends = from_keys(np.array([keys.min(), keys.max()]), rest.dtype)
    mapping = Mapping.of(ends, max_error)
    return mapping._replace(tolerance=0) if mapping.spare_bits else mapping, max_error


def _as_numbers(block: Array, promise: Promise) -> Record:
    is_apart, max_error = _exceptions(block, promise)
    has_exceptions = bool(is_apart.any())
    is_skipped, rest = (is_apart, block[~is_apart]) if has_exceptions else (None, block)
    if not rest.size:
        return write_record(block, _exactly(promise)) if promise.is_exact is not None else _stored(block)
    (mapping, max_error), prior, shares_gaps = _mapping_of(rest, max_error, promise.relative), promise.prior, False
    fields = [mapping.packed()]
    if has_exceptions:
        first = is_apart[:1, :1]  # a coast is the same in every slice
        shares_gaps = scans.is_quick(block.size, promise.effort) and bool((is_apart == first).all())
        bits = scans.write_bits(first if shares_gaps else is_apart, Hints().fresh_terms(BIT_TERMS))
        fields += [sized(bits), _nested(block[is_apart], promise)]
    predicted, hints = None, Hints()
    if uses_prior := prior is not None and prior.mean is not None and mapping.takes_a_prediction:
        assert prior is not None
        predicted, hints = prior.mean_of(block.shape), prior.hints(mapping.unit or 1.0)
    filled, spare = np.where(is_apart, mapping.ends[0], block) if has_exceptions else block, None
    if mapping.spare_type is not None:
        fields.append(_nested(spare := mapping.spare_of(filled), promise))
    effort = max(promise.effort, THOROUGH_EFFORT * _has_regions(block, promise))
    stream, integers = scans.write_integers(
        mapping.integers(filled, predicted), mapping.tolerance, hints._replace(is_skipped=is_skipped), effort
    )
    # The bound holds because it is checked: whatever misses it is patched.
    decoded, is_relative = mapping.values(integers, predicted, spare), isinstance(mapping, Ratios)
    errors, allowed = distances(filled, decoded), max_error if block.dtype.kind == "f" else mapping.tolerance
    if promise.relative is not None and is_relative:
        is_wrong = ~(errors <= promise.relative.allowed(filled, max_error))
        with np.errstate(over="ignore"):
            errors = errors / promise.relative.sizes(filled)
    else:
        is_wrong = ~(errors <= allowed)
    for value in promise.forbidden:
        is_wrong |= decoded == value
    is_wrong &= ~is_apart
    if has_patches := bool(is_wrong.any()):
        places = np.flatnonzero(is_wrong).astype(np.uint32)
        fields += [varint(len(places)), _nested(places, promise), _nested(block[is_wrong], promise)]
    flags = (_RATIOS if is_relative else _NUMBERS) | _HAS_EXCEPTIONS * has_exceptions | _HAS_PATCHES * has_patches
    flags |= _USES_PRIOR * uses_prior | _SHARES_GAPS * shares_gaps
    counted = ~(is_wrong | is_apart) if has_exceptions or has_patches else True
    return Record(b"".join([bytes([flags]), *fields, stream]), float(errors.max(where=counted, initial=0)))


def _as_two_values(block: Array, pair: Array, prior: Prior | None) -> Record:
    bits = block.view(f"u{block.itemsize}") == pair.view(f"u{block.itemsize}")[1]
    uses_prior = prior is not None and len(prior.terms) == BIT_TERMS
    stream = scans.write_bits(bits, Hints(prior.terms if prior else None).fresh_terms(BIT_TERMS))
    return Record(bytes([_TWO_VALUES | _USES_PRIOR * uses_prior]) + _little(pair).tobytes() + stream)


def _distinct(keys: Array) -> Array:
    """NumPy's `unique` hashes them, which takes several times as long."""
    ordered = np.sort(keys, None)
    return ordered[np.append(True, ordered[1:] != ordered[:-1])]


def _has_few_values(sample: Array, dtype: np.dtype[Any], promise: Promise) -> bool:
    """Whether a sample's keys repeat, and lie further apart than the steps that the bound allows."""
    distinct = from_keys(_distinct(sample), dtype)
    gaps = np.nan_to_num(distances(distinct[1:], distinct[:-1])).astype(float).clip(0, 1e300)
    with np.errstate(invalid="ignore"):
        steps = 2 * promise.max_error * (1 if promise.relative is None else promise.relative.sizes(distinct[1:]))
    return len(distinct) < 3 or (
        4 * len(distinct) < len(sample) and 2 * int((gaps > np.maximum(steps, dtype.kind != "f")).sum()) > len(gaps)
    )


def _has_regions(block: Array, promise: Promise) -> bool:
    """As a map of labels has. Their borders cannot be predicted, but deflate finds them in the row above."""
    is_whole = block.dtype.kind in "iu" and not (promise.max_error or promise.is_exact is not None)
    return is_whole and 2 * int(np.count_nonzero(block[..., 1:] == block[..., :-1])) > block.size


def write_record(block: Array, promise: Promise) -> Record:
    """For a block [I, D, H, W] in native byte order. The smallest of the ways that are worth a try."""
    ways = [_stored(block)] if block.size <= _SMALL or promise.nesting >= _MOST_NESTING else []
    if promise.nesting >= _MOST_NESTING or block.size < 2:
        return ways[0]
    sample = ordered_keys(block.flat[np.random.default_rng(0).integers(block.size, size=min(_SAMPLE, block.size))])
    if _has_few_values(sample, block.dtype, promise):
        keys = ordered_keys(block)
        low, high = keys.min(), keys.max()
        if low == high:
            return Record(bytes([_CONSTANT]) + _little(block.flat[:1]).tobytes())
        if ((keys == low) | (keys == high)).all():
            pair = from_keys(np.array([low, high]), block.dtype)
            ways += [_as_two_values(block, pair, prior) for prior in dict.fromkeys([promise.prior, None])]
            if promise.relative is not None or not promise.max_error >= distances(pair[:1], pair[1:])[0] / 2:
                return min(ways, key=lambda way: len(way.data))
        elif 4 * len(palette := _distinct(keys)) < block.size and int(high - low) >= len(palette):
            indices = np.searchsorted(palette, keys).astype(np.uint32)
            fields = varint(len(palette)), _nested(from_keys(palette, block.dtype), promise), _nested(indices, promise)
            ways.append(Record(bytes([_PALETTE]) + b"".join(fields)))
    ways.append(_as_numbers(block, promise))
    if promise.relative is not None and block.dtype.kind != "f":  # small whole numbers have no room to be off
        ways.append(_as_numbers(block, promise._replace(max_error=0.0, relative=None)))
    if ways[-1].uses_prior and not promise.trusts_prior:
        ways.append(_as_numbers(block, promise._replace(prior=None)))
    if block.size > _SMALL and (len(ways[-1].data) > 0.95 * block.nbytes or _has_regions(block, promise)):
        ways.append(_stored(block))
    return min(ways, key=lambda way: len(way.data))


def _read_nested(reader: Reader, shape: tuple[int, ...], dtype: np.dtype[Any], nesting: int) -> Array:
    if nesting >= _MOST_NESTING or not all(shape):
        raise FormatError("the file is damaged: a record is empty, or nests too deeply")
    return read_record(reader.sized(), (1,) * (4 - len(shape)) + shape, dtype, None, nesting + 1).reshape(shape)


def _read_count(reader: Reader, shape: tuple[int, ...]) -> int:
    if (count := reader.number()) > math.prod(shape):
        raise FormatError("the file is damaged: a list is longer than its block")
    return count


def _read_numbers(
    reader: Reader, flags: int, shape: tuple[int, ...], dtype: np.dtype[Any], prior: Prior | None, nesting: int
) -> Array:
    mapping = Ratios.read(reader, dtype) if flags & _KIND == _RATIOS else Mapping.read(reader, dtype)
    is_apart, predicted, hints = None, None, Hints()
    if flags & _HAS_EXCEPTIONS:
        coded = (1, 1, *shape[2:]) if flags & _SHARES_GAPS else shape
        is_apart = np.broadcast_to(scans.read_bits(reader.sized(), coded, Hints().fresh_terms(BIT_TERMS)), shape)
        exceptions = _read_nested(reader, (int(is_apart.sum()),), dtype, nesting)
    if prior is not None:
        if prior.mean is None or not mapping.takes_a_prediction:
            raise FormatError("the file is damaged: a block does not suit its model")
        predicted, hints = prior.mean_of(shape), prior.hints(mapping.unit or 1.0)
    spare = None if mapping.spare_type is None else _read_nested(reader, shape, mapping.spare_type, nesting)
    if flags & _HAS_PATCHES:
        count = _read_count(reader, shape)
        places, patches = (_read_nested(reader, (count,), each, nesting) for each in (np.dtype(np.uint32), dtype))
    integers = scans.read_integers(reader, shape, mapping.tolerance, hints._replace(is_skipped=is_apart))
    values = mapping.values(integers, predicted, spare)
    if flags & _HAS_PATCHES:
        values.put(places, patches, mode="clip")
    if is_apart is not None:
        values[is_apart] = exceptions
    return values


def read_record(
    data: bytes, shape: tuple[int, ...], dtype: np.dtype[Any], prior: Prior | None, nesting: int = 0
) -> Array:
    reader = Reader(data)
    flags, count = reader.take(1)[0], math.prod(shape)
    if flags >> 7 or flags & _KIND > _RATIOS or (flags & _USES_PRIOR and prior is None):
        raise FormatError("the file is damaged: a block is of an unknown kind")
    kind, prior = flags & _KIND, prior if flags & _USES_PRIOR else None
    if kind == _PLAIN:
        return _read_plain(reader.take(count * dtype.itemsize), dtype).reshape(shape)
    if kind == _DEFLATED:
        return _read_deflated(reader.take(reader.left), count, dtype).reshape(shape)
    if kind == _CONSTANT:
        return np.broadcast_to(_read_plain(reader.take(dtype.itemsize), dtype), shape)
    if kind == _TWO_VALUES:
        pair, terms = _read_plain(reader.take(2 * dtype.itemsize), dtype), prior.terms if prior else None
        return pair[
            scans.read_bits(reader.take(reader.left), shape, Hints(terms).fresh_terms(BIT_TERMS)).view(np.uint8)
        ]
    if kind == _PALETTE:
        palette = _read_nested(reader, (_read_count(reader, shape),), dtype, nesting)
        return palette.take(_read_nested(reader, shape, np.dtype(np.uint32), nesting), mode="clip")
    return _read_numbers(reader, flags, shape, dtype, prior, nesting)
