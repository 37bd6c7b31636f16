"""Finding the values that mark something, such as gaps, where nobody has named them."""

from collections.abc import Callable

import numpy as np

from mscn_fast.bounded.layout import Array

CUSTOMARY = (-99, -99.9, -99.99, -999, -999.9, -999.99, -9999, -9999.9, -32767, -32768, -99999, 999, 9999, 99999)
_TIMES_THE_NEXT = 4
_MOST_PLATEAUS = 16


def _plateaus(distinct: Array, counts: Array, is_rounded: Array) -> Array:
    """Those that are far more frequent than the values next to them.

    What was decoded before repeats too. So a value that `is_rounded` must also stand out among those that are.
    """

    def stands_out(own: Array) -> Array:
        padded = np.pad(own, 1)
        return own >= _TIMES_THE_NEXT * np.maximum(np.maximum(padded[:-2], padded[2:]), 1)

    is_plateau = stands_out(counts)
    is_plateau[is_rounded] &= stands_out(counts[is_rounded])
    return distinct[is_plateau][np.argsort(-counts[is_plateau], kind="stable")[:_MOST_PLATEAUS]]


def likely_marks(present: Array, rounded: Callable[[Array], Array]) -> list[float]:
    """The ends of some finite values, their plateaus, and the customary marks of gaps that lie between the ends.

    Values that have been coded before stay as they are when they are `rounded`.
    """
    distinct, counts = np.unique(present, return_counts=True)
    with np.errstate(over="ignore", invalid="ignore"):
        is_rounded = rounded(distinct).astype(distinct.dtype) == distinct
    low, high = distinct[[0, -1]].tolist()
    customary = [mark for mark in CUSTOMARY if low < mark < high]
    return [low, high, *_plateaus(distinct, counts, is_rounded).tolist(), *customary]
