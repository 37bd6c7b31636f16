"""Work on several threads. The bytes never depend on their number."""

import os
import sys
from collections import deque
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

T = TypeVar("T")
U = TypeVar("U")


def thread_count() -> int:
    """As many as torch has, if it is there."""
    torch, wanted = sys.modules.get("torch"), os.environ.get("OMP_NUM_THREADS", "")
    return torch.get_num_threads() if torch else int(wanted) if wanted.isdecimal() else len(os.sched_getaffinity(0))


def in_parallel(work: Callable[[T], U], jobs: Sequence[T], most: int = 0) -> Generator[U, None, None]:
    """The results in order. No thread is more than one job ahead of the caller, so memory stays level."""
    if (threads := min(len(jobs), most or thread_count())) < 2:
        yield from map(work, jobs)
        return
    with ThreadPoolExecutor(threads) as pool:
        begun = deque[Future[U]]()
        for job in jobs:
            begun.append(pool.submit(work, job))
            if len(begun) > threads:
                yield begun.popleft().result()
        while begun:
            yield begun.popleft().result()
