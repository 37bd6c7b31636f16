"""Chooses a call's tiling by timing the whole call, and remembers the choice on disk for every later process."""

import contextlib
import functools
import hashlib
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
import triton
from torch import Tensor
from triton.runtime.cache import get_cache_manager
from triton.runtime.errors import OutOfResources

from mscn_fast.kernels.plan import Plan, make_plan
from mscn_fast.kernels.problem import Problem
from mscn_fast.kernels.schedule import make_schedule
from mscn_fast.kernels.tiling import LAST_RESORT, Tiling

AUTOTUNE_VARIABLE = "MSCN_AUTOTUNE"
_FILE = "mscn_fast_tiling.txt"


def _properties() -> dict[str, Any]:
    if triton.knobs.runtime.interpret:
        return {"multiprocessor_count": 3}  # few, so that small tests split their sums
    driver = triton.runtime.driver.active
    return dict(driver.utils.get_device_properties(driver.get_current_device()))


def plan_for(problem: Problem, tiling: Tiling, device: torch.device) -> Plan:
    """Raises OutOfResources if the device has too little shared memory for this tiling."""
    return make_plan(make_schedule(problem, tiling, _properties()["multiprocessor_count"]), device)


@functools.cache
def _source_digest() -> str:
    return hashlib.sha256(
        b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    ).hexdigest()


def _cache(problem: Problem) -> Any:
    """Calls of one network share a choice if their signals, and their points, are within a factor of 16."""
    present = [
        [x is not None for x in group.flat()] for group in (problem.values, problem.directions, problem.gradients)
    ]
    workload = problem.signals.bit_length() // 4, problem.points.bit_length() // 4
    target = triton.runtime.driver.active.get_current_target()
    key = _source_digest(), triton.__version__, target, _properties(), problem.geometry(problem.tilings()[0])
    return get_cache_manager(hashlib.sha256(repr((key, present, workload)).encode()).hexdigest())


def _remembered(problem: Problem) -> list[Tiling]:
    with contextlib.suppress(OSError):
        if path := _cache(problem).get_file(_FILE):
            text = Path(path).read_bytes()
            return [tiling for tiling in problem.tilings() if repr(tiling).encode() == text]
    return []


def best_plan(
    problem: Problem, device: torch.device, tensors: Sequence[Tensor] | None, deterministic: bool
) -> tuple[Tiling, Plan]:
    """With `tensors` it may run and time the call, which overwrites the outputs and nothing else.

    The tiling decides the order of sums, so deterministic mode takes the first one that fits.
    """
    tunes = not (deterministic or triton.knobs.runtime.interpret or os.environ.get(AUTOTUNE_VARIABLE) == "0")
    remembered = _remembered(problem) if tunes else []
    plans: dict[Tiling, Plan] = {}
    for tiling in remembered or problem.tilings():
        with contextlib.suppress(OutOfResources):
            plans[tiling] = plan_for(problem, tiling, device)
            if remembered or not tunes or tensors is None:
                return tiling, plans[tiling]
    if not plans:
        return LAST_RESORT, plan_for(problem, LAST_RESORT, device)
    timer = triton.runtime.driver.active.get_benchmarker()
    best = min(plans, key=lambda tiling: timer(lambda: plans[tiling](tensors or ()), quantiles=(0.5, 0.2, 0.8))[0])
    with contextlib.suppress(OSError):
        _cache(problem).put(repr(best), _FILE, binary=False)
    return best, plans[best]
