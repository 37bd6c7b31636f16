"""The `triton` backend: plans a call once, checks its kernels before their first use, and falls back if it may."""

import contextlib
import os
import threading
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from mscn_fast.errors import BackendError, MscnWarning
from mscn_fast.operands import Request, split, spread
from mscn_fast.ops import formulas, self_check

CHECK_VARIABLE = "MSCN_CHECK_KERNELS"

failures: dict[torch.device, str] = {}  # why `auto` has given up on a device's kernels
_checked: set[Any] = set()
_planning = threading.RLock()  # Triton's compiler and its timer serve one thread at a time


def checks_first_use(device: torch.device) -> bool:
    return device.type == "cuda" and os.environ.get(CHECK_VARIABLE) != "0"


class Runner:
    """Fills the outputs of one request, for tensors of one set of shapes."""

    def __init__(
        self, request: Request, values: Sequence[Any], directions: Sequence[Any], device: torch.device
    ) -> None:
        self._request, self._shapes, self._device = request, (values, directions), device
        self._plans: dict[bool, Callable[[Sequence[Tensor]], None]] = {}  # by deterministic mode

    def __call__(self, inputs: Sequence[Tensor], outputs: list[Tensor]) -> None:
        tensors = [*inputs, *outputs]
        deterministic = torch.are_deterministic_algorithms_enabled()
        try:
            plan = self._plans.get(deterministic) or self._first_plan(deterministic, tensors)
            if plan is not None:
                return plan(tensors)
        except torch.OutOfMemoryError:
            raise
        except Exception as error:
            if not self._request.may_fall_back:
                raise
            self._give_up(error)
        values, directions = split(self._request, spread([*self._shapes[0], *self._shapes[1]], inputs))
        with torch.no_grad():
            for output, result in zip(outputs, formulas.evaluate(self._request, values, directions), strict=True):
                output.zero_() if result is None else output.copy_(result)

    def _give_up(self, error: Exception) -> None:
        reason = " ".join(f"{type(error).__name__}: {error}".split())[:300]
        if failures.setdefault(self._device, reason) is reason:
            message = f"plain PyTorch now runs on {self._device} in place of the Triton kernels ({reason})"
            warnings.warn(f"{message}; please report what `mscn backends --check` prints", MscnWarning, stacklevel=2)

    def _first_plan(self, deterministic: bool, tensors: list[Tensor]) -> Callable[[Sequence[Tensor]], None] | None:
        """None where plain PyTorch must serve this call."""
        from mscn_fast.kernels import tuning
        from mscn_fast.kernels.problem import Problem

        request, device = self._request, self._device
        on_gpu = device.type == "cuda"
        with _planning, torch.cuda.device(device) if on_gpu else contextlib.nullcontext():
            if request.may_fall_back and device in failures:
                return None
            if deterministic in self._plans:  # another thread was first
                return self._plans[deterministic]
            # Tuning and checking wait for the device, which a graph's capture forbids.
            capturing = on_gpu and torch.cuda.is_current_stream_capturing()
            problem = Problem.of(request, *self._shapes)
            tiling, plan = tuning.best_plan(problem, device, None if capturing else tensors, deterministic)
            small = self_check.shrunk(*self._shapes, points=2 * tiling.tile + 5)
            kernels = device, request.order, request.wanted, request.precision, small, tiling
            if checks_first_use(device) and kernels not in _checked:
                if capturing:
                    return None if request.may_fall_back else plan
                check = tuning.plan_for(Problem.of(request, *small), tiling, device)
                if fault := self_check.find_fault(request, *small, device, check):
                    raise BackendError(f"a Triton kernel failed its first-use check on {device}: {fault}")
                _checked.add(kernels)
            if not capturing:
                self._plans[deterministic] = plan
            return plan
