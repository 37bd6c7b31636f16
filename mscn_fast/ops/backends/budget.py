"""The memory in which the CPU engine keeps activations for later passes, and its limit."""

import contextlib
import mmap
import numbers
import os
import threading
import weakref
from typing import Any

import numpy as np

from mscn_fast.core.lazy import Tensor, torch
from mscn_fast.errors import ConfigError

BUDGET_VARIABLE = "MSCN_MEMORY_BUDGET_MB"
_DEFAULT_MEGABYTES = 300
_LINE = 16  # floats; the engine wants whole cache lines


class _Pool:
    """One mapping, paged in as it is first used. Fresh pages for each pass would cost what keeping saves."""

    def __init__(self, megabytes: float) -> None:
        self.megabytes, self._lock = megabytes, threading.Lock()
        self._floats = int(min(megabytes * 1e6, os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))) // 4
        self._memory: mmap.mmap | None = None
        self._loans: list[tuple[int, int, weakref.ref[Any]]] = []  # start, end, the borrower; in order

    def _map(self) -> mmap.mmap | None:
        if self._memory is None:
            with contextlib.suppress(OSError):  # without the memory, the engine computes again
                self._memory = mmap.mmap(-1, 4 * self._floats, flags=mmap.MAP_PRIVATE)
                if hasattr(mmap, "MADV_HUGEPAGE"):
                    self._memory.madvise(mmap.MADV_HUGEPAGE)
        return self._memory

    def lend(self, floats: int) -> Tensor | None:
        with self._lock:
            self._loans = [loan for loan in self._loans if loan[2]() is not None]
            starts = [0, *(-(-end // _LINE) * _LINE for _, end, _ in self._loans)]
            ends = [*(start for start, _, _ in self._loans), self._floats]
            sizes = [min(floats, end - start) for start, end in zip(starts, ends, strict=True)]
            gap = sizes.index(size := max(sizes))
            if size <= 0 or (memory := self._map()) is None:
                return None
            array = np.frombuffer(memory, np.float32, size, 4 * starts[gap])
            self._loans.insert(gap, (starts[gap], starts[gap] + size, weakref.ref(array)))
        return torch.from_numpy(array)

    def floats_left(self) -> int:
        with self._lock:
            return self._floats - sum(end - start for start, end, borrower in self._loans if borrower() is not None)

    def unlock(self) -> None:
        self._lock = threading.Lock()


_pool: _Pool | None = None


def _unlock_in_child() -> None:
    """Whichever thread held the lock is not there."""
    if _pool is not None:
        _pool.unlock()


os.register_at_fork(after_in_child=_unlock_in_child)


def _current_pool() -> _Pool:
    global _pool
    if _pool is None:
        text = os.environ.get(BUDGET_VARIABLE) or _DEFAULT_MEGABYTES
        try:
            _pool = _Pool(_checked(float(text)))
        except ValueError:
            raise ConfigError(f"{BUDGET_VARIABLE} must be a number of megabytes from 0 up, not {text!r}") from None
    return _pool


def _checked(megabytes: float) -> float:
    if not isinstance(megabytes, numbers.Real) or isinstance(megabytes, bool):
        raise TypeError(f"the memory budget must be a number of megabytes, not {megabytes!r}")
    if not megabytes >= 0:
        raise ValueError(f"the memory budget must be 0 or more megabytes, not {megabytes}")
    return float(megabytes)


def memory_budget() -> float:
    """The megabytes in which the CPU engine may keep activations, for the whole process."""
    return _current_pool().megabytes


def set_memory_budget(megabytes: float) -> None:
    """Sets how much memory the CPU engine may use to keep activations for backward passes.

    What does not fit is computed again, so the budget changes the speed and never a result. The
    engine holds on to the memory between steps; this call gives it back, once no graph needs it.

    Args:
        megabytes: For the whole process: a number from 0 up, or `math.inf`.

    Raises:
        TypeError, ValueError: It is anything else.
    """
    global _pool
    _pool = _Pool(_checked(megabytes))


def floats_left() -> int:
    return _current_pool().floats_left()


def borrow(floats: int) -> Tensor | None:
    """As many of these floats as the budget has left in one piece. They return when the tensor is dropped."""
    return _current_pool().lend(floats) if floats else None
