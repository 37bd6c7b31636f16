"""Makes a fork wait for threads that used the codec and are still ending.

A thread lives on briefly after `join`, and so does its OpenMP team. On their way out they take a lock of MKL, which
does torch's matrix products. A child forked at that moment, such as a DataLoader worker, would wait for it for ever.
"""

import contextlib
import os
import threading
import time
from pathlib import Path

_PATIENCE = 1.0  # seconds; another library's thread may be busy for good
_TASKS = Path("/proc/self/task")
_own = threading.local()


class _Witness:
    """Python drops it when its thread ends, before `join` returns."""

    saw_an_end = False

    def __del__(self) -> None:
        type(self).saw_an_end = True


def watch_this_thread() -> None:
    if not hasattr(_own, "witness"):
        _own.witness = _Witness()


def _native_threads_rest() -> bool:
    """Whether every thread that Python does not know is asleep. One that vanishes meanwhile may have woken another."""
    known = {str(thread.native_id) for thread in threading.enumerate()} | {str(threading.get_native_id())}
    tasks = set(os.listdir(_TASKS)) - known
    with contextlib.suppress(OSError):
        states = [(_TASKS / task / "stat").read_bytes().rpartition(b") ")[2][:1] for task in tasks]
        return all(state == b"S" for state in states) and tasks == set(os.listdir(_TASKS)) - known
    return False


def _wait_for_ending_threads() -> None:
    if _Witness.saw_an_end and _TASKS.is_dir():
        _Witness.saw_an_end, deadline = False, time.monotonic() + _PATIENCE
        while not _native_threads_rest() and time.monotonic() < deadline:
            time.sleep(0.001)


os.register_at_fork(before=_wait_for_ending_threads)
