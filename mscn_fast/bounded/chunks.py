"""The chunks of a store, which may be decoded, changed in part and coded again.

On one fixed lattice, coding what was decoded changes nothing, so errors never add up. That costs bytes: otherwise a
value may round to whichever place near it is cheapest.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mscn_fast.bounded.arrays import BoundedArray, ends_of, read_array, write_array
from mscn_fast.bounded.layout import Array
from mscn_fast.bounded.marks import CUSTOMARY, likely_marks
from mscn_fast.bounded.prior import Prior
from mscn_fast.bounded.ratios import Relative, logarithms, powers, reach_of
from mscn_fast.bounded.scans import USUAL_EFFORT
from mscn_fast.core.wire import Reader, sized
from mscn_fast.errors import FormatError

_ARRAY, _LATTICE = b"\0", b"\1"
_APART = np.iinfo(np.int32).min
_SLACK = 1 - 2**-7  # leaves room for rounding to the values' own type


class _Lattice(NamedTuple):
    """Multiples of a `step`: the values themselves, or their logarithms."""

    step: float
    is_relative: bool

    @classmethod
    def of(cls, dtype: np.dtype[Any], max_error: float, is_relative: bool) -> "_Lattice":
        if is_relative:
            return cls(2 * reach_of(max_error) * _SLACK, True)
        return cls(2 * max_error * _SLACK if dtype.kind == "f" else 2.0 * math.floor(max_error) + 1, False)

    def levels(self, array: Array) -> Array:
        with np.errstate(over="ignore", invalid="ignore"):
            floats = array.astype(float)
            return np.asarray(np.rint((logarithms(np.abs(floats)) if self.is_relative else floats) / self.step))

    def points(self, levels: Array, is_negative: Any) -> Array:
        with np.errstate(over="ignore", invalid="ignore"):
            return np.where(is_negative, -1, 1) * powers(levels * self.step) if self.is_relative else levels * self.step

    def rounded(self, array: Array) -> Array:
        return self.points(self.levels(array), array < 0)

    def prior(self, prior: Prior | None) -> Prior | None:
        return None if prior is None or self.is_relative else prior.for_packed(self.step)


def _between(points: Array, ends: Array) -> Array:
    with np.errstate(over="ignore", under="ignore", invalid="ignore"):
        return np.asarray(np.clip(points, float(ends[0]), float(ends[1])).astype(ends.dtype))


def _as_marks(numbers: Sequence[float], array: Array) -> Array:
    """Rounded as they would be among the `array`'s floats."""
    with np.errstate(over="ignore"):
        return np.array(numbers, array.dtype if array.dtype.kind == "f" else float)


def _marks(array: Array, is_usable: Array, lattice: _Lattice, kept: Sequence[float], fill: Any) -> Array:
    """Zarr's fill is 0 unless somebody chose it."""
    found = likely_marks(array[is_usable], lattice.rounded) if lattice.step and is_usable.any() else []
    return _as_marks([*kept, *found, *([fill] if fill else [])], array)


def _stand_ins(values: Array, groups: Array) -> Array:
    """For each value, the median of its group. Few distinct values cost few bytes."""
    order = np.lexsort((values, groups))
    _, places, counts = np.unique(groups, return_inverse=True, return_counts=True)
    return values[order[np.cumsum(counts) - 1 - counts // 2]][places]


def write_once(
    array: Array,
    max_error: float,
    prior: Prior | None,
    kept: Sequence[float],
    fill: Any,
    effort: int = USUAL_EFFORT,
    is_relative: bool = False,
) -> BoundedArray:
    """As `write_on_lattice`, in fewer bytes. But each rewrite may add the whole error again."""
    marks = _marks(array, np.isfinite(array), _Lattice.of(array.dtype, max_error, is_relative), kept, fill)
    relative = Relative() if is_relative else None
    coded = write_array(array, max_error, prior, np.isin(array, marks), list(marks), 0, effort, relative)
    return coded._replace(data=_ARRAY + coded.data)


def write_on_lattice(
    array: Array,
    max_error: float,
    prior: Prior | None,
    kept: Sequence[float],
    fill: Any,
    effort: int = USUAL_EFFORT,
    is_relative: bool = False,
) -> BoundedArray:
    """Marks stay exact, and no other value becomes one: those `kept`, the `fill`, and whatever looks like a mark.

    Whole numbers have no lattice of ratios, so under a relative bound they are exact.
    """
    is_float = array.dtype.kind == "f"
    is_usable = np.isfinite(array) & (np.abs(array.astype(float)) < (math.inf if is_float else 2**52))
    if array.dtype.kind == "b" or max_error < (1e-290 if is_float else 1) or not is_usable.any():
        exact = write_array(array, 0, prior, effort=effort)
        return exact._replace(data=_ARRAY + exact.data)
    lattice = _Lattice.of(array.dtype, max_error, is_relative)
    marks = _marks(array, is_usable, lattice, kept, fill)
    ends, levels = np.array([array[is_usable].min(), array[is_usable].max()], array.dtype), lattice.levels(array)
    with np.errstate(over="ignore", invalid="ignore"):
        points = lattice.points(levels, array < 0)
        decoded = _between(points, ends)
        errors = np.abs(decoded.astype(float) - array)
        is_usable &= (np.abs(levels) < 2**30) & (
            errors <= (Relative().allowed(array, max_error) if is_relative else max_error)
        )
        if is_relative:  # where the type is coarser than the lattice, a point could drift
            is_usable &= lattice.levels(decoded) == levels
    is_mark = np.isin(array, marks)
    # What would become a mark stays on its side of its level, so that it is within the bound after any rewrite.
    is_moved, apart = is_usable & ~is_mark & np.isin(decoded, marks), array.copy()
    sides = 4 * levels[is_moved] + 2 * (array[is_moved] < 0) * is_relative + (array[is_moved] > points[is_moved])
    apart[is_moved] = _stand_ins(array[is_moved], sides)
    is_apart = ~is_usable | is_moved | (is_mark & (errors > 0))
    moved_by = np.abs(apart[is_moved].astype(float) - array[is_moved]).max(initial=0)
    coded = write_array(
        np.where(is_apart, _APART, levels).astype(np.int32), 0, lattice.prior(prior), is_apart, effort=effort
    )
    lists = [apart[is_apart], *[np.asarray(array < 0)] * is_relative]
    fields = [ends.astype(ends.dtype.newbyteorder("<")).tobytes(), *(sized(write_array(own, 0).data) for own in lists)]
    reached = float(errors.max(where=~is_apart, initial=moved_by))
    return coded._replace(data=b"".join([_LATTICE, *fields, coded.data]), max_error=reached)


def read_chunk(
    data: bytes,
    shape: tuple[int, ...],
    dtype: np.dtype[Any],
    max_error: float,
    prior: Prior | None,
    is_relative: bool = False,
) -> Array:
    reader = Reader(data)
    if (kind := reader.take(1)) == _ARRAY:
        return read_array(reader.take(reader.left), shape, dtype, prior)
    if kind != _LATTICE or not max_error:
        raise FormatError("the chunk is of an unknown kind")
    ends, apart = np.frombuffer(reader.take(2 * dtype.itemsize), dtype.newbyteorder("<")).astype(dtype), reader.sized()
    lattice = _Lattice.of(dtype, max_error, is_relative)
    is_negative = is_relative and read_array(reader.sized(), shape, np.dtype(bool), None)
    levels = read_array(reader.take(reader.left), shape, np.dtype(np.int32), lattice.prior(prior))
    values = _between(lattice.points(levels, is_negative), ends)
    values[levels == _APART] = read_array(apart, (int((levels == _APART).sum()),), dtype, None)
    return values


def bound_for_range(array: Array, share: float, marks: Sequence[float], is_rewritten: bool) -> float:
    """A chunk's own range is at most its variable's. Its `marks` do not count, nor do customary ones.

    Rewrites may widen the range. The lattices of powers of two lie within one another, so the errors then add up to
    less than twice the last.
    """
    ends = ends_of(array, np.isin(array, _as_marks([*marks, *CUSTOMARY], array)))
    bound = share * ends[1] - share * ends[0] if ends else 0.0
    return math.ldexp(1, math.frexp(bound)[1] - 2) if is_rewritten and bound else bound
