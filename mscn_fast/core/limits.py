"""The most that a file may claim. Readers check these before they allocate."""

import contextlib
import math
from collections.abc import Iterator
from contextvars import ContextVar

from mscn_fast.errors import InputError

MOST_POINTS = 1 << 27  # pixels, voxels or grid points in one file
MOST_VALUES = 1 << 29  # points times channels
MOST_SIDE_BYTES = 1 << 30  # alpha, profiles, axes and the like, unpacked
MOST_MODEL_BYTES = 1 << 31

_callers_limit = ContextVar[float | None]("max_pixels", default=None)


@contextlib.contextmanager
def most_points(limit: int | None) -> Iterator[None]:
    """The readers that run meanwhile read for an encoder, with the caller's own limit. Training has no limits."""
    token = _callers_limit.set(limit or math.inf)
    try:
        yield
    finally:
        _callers_limit.reset(token)


def check_points(count: int) -> None:
    if (limit := _callers_limit.get()) is not None and count > limit:
        raise InputError(f"it has {count:,} pixels, and max_pixels is {limit:,}")


def check_array(shape: tuple[int, ...]) -> None:
    """Before it is read. A short last axis may hold channels, which are no pixels."""
    count = math.prod(shape)
    check_points(math.prod(shape[:-1]) if shape[-1:] <= (4,) else count)
    if _callers_limit.get() is not None and count > MOST_VALUES:
        raise InputError(f"its shape {list(shape)} is over the limit of {MOST_VALUES:,} values")
