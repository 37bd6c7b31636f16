"""The most that a file may claim. Readers check these before they allocate."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar

from mscn_fast.errors import InputError

MOST_POINTS = 1 << 27  # pixels, voxels or grid points in one file
MOST_VALUES = 1 << 29  # points times channels
MOST_CODES = 1 << 29  # coded numbers in one file
MOST_SIDE_BYTES = 1 << 30  # alpha, profiles, axes and the like, unpacked
MOST_MODEL_BYTES = 1 << 31

_callers_limit = ContextVar[int | None]("max_pixels", default=None)


@contextlib.contextmanager
def most_points(limit: int | None) -> Iterator[None]:
    """The caller's own limit, for the readers that run meanwhile."""
    token = _callers_limit.set(limit)
    try:
        yield
    finally:
        _callers_limit.reset(token)


def check_points(count: int) -> None:
    if (limit := _callers_limit.get()) is not None and count > limit:
        raise InputError(f"it has {count:,} pixels, and max_pixels is {limit:,}")
