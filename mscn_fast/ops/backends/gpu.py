"""The `triton` backend: plans a call once, checks its kernels before their first use, and falls back if it may."""

import contextlib
import functools
import os
import threading
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from mscn_fast.core import internals
from mscn_fast.core.operands import Request, split, spread, unflatten
from mscn_fast.errors import BackendError, ContextLostError, MscnWarning, one_line
from mscn_fast.ops.backends import hardware, self_check
from mscn_fast.ops.network import formulas

CHECK_VARIABLE = "MSCN_CHECK_KERNELS"

failures: dict[torch.device, str] = {}  # why `auto` has given up on a device's kernels


@internals.constant_to_the_compiler
def why_not(device: torch.device, precision: str = "") -> str | None:
    if device.type == "cuda":
        return hardware.why_no_triton() or hardware.why_no_triton_on(device)
    if device.type == "cpu" and hardware.is_interpreting():
        return hardware.why_no_triton()
    return f"the tensors are on {device}; it needs a CUDA device, or TRITON_INTERPRET=1"


def is_worthwhile(device: torch.device) -> bool:
    return device not in failures


def status() -> tuple[bool, str]:
    if hardware.is_interpreting() and not hardware.why_no_triton():
        return True, "interpreter on the CPU (TRITON_INTERPRET=1)"
    return hardware.gpu_status(hardware.why_no_triton(), lambda device: why_not(device) or failures.get(device))


_faults: dict[Any, str | None] = {}  # of each set of kernels that has been checked
_planning = threading.RLock()  # Triton's compiler and its timer serve one thread at a time


def checks_first_use(device: torch.device) -> bool:
    return device.type == "cuda" and os.environ.get(CHECK_VARIABLE) != "0"


def _has_lost_its_context(device: torch.device) -> bool:
    try:
        torch.cuda.synchronize(device)
    except RuntimeError:
        return True
    return False


def give_up(device: torch.device, error: Exception, may_fall_back: bool) -> None:
    """After a kernel's `error`: warns that the caller goes on in plain PyTorch, or raises it again where it cannot."""
    if not may_fall_back or isinstance(error, torch.OutOfMemoryError | ContextLostError):
        raise error
    reason = one_line(error)
    if failures.setdefault(device, reason) is reason:
        message = f"plain PyTorch now runs on {device} in place of the Triton kernels ({reason})"
        warnings.warn(f"{message}; please report what `mscn backends --check` prints", MscnWarning, stacklevel=2)


def check_once(
    device: torch.device, kernels: Any, find_fault: Callable[[], str | None], remedy: str, may_wait: bool = True
) -> None:
    """Raises BackendError if these `kernels` have a fault, now or at their first use."""
    if may_wait and checks_first_use(device) and kernels not in _faults:
        torch.cuda.synchronize(device)  # or the kernels would be blamed for a fault in earlier work
        try:
            _faults[kernels] = find_fault()
        except RuntimeError as error:
            if not _has_lost_its_context(device):
                raise
            raise ContextLostError(
                f"a Triton kernel ended the CUDA context in its first-use check ({one_line(error)}). "
                f"{remedy}, and please report what `mscn backends --check` prints"
            ) from error
    if fault := _faults.get(kernels):
        raise BackendError(f"a Triton kernel failed its first-use check on {device}: {fault}")


class Runner:
    """Fills the outputs of one request, for tensors of one set of shapes."""

    def __init__(self, request: Request, shapes: Sequence[Any], device: torch.device) -> None:
        values, directions = split(request, shapes)
        self._request, self._shapes, self._device = request, (values, directions), device
        self._plans: dict[bool, Callable[[Sequence[Tensor]], None]] = {}  # by deterministic mode

    def __call__(self, inputs: Sequence[Tensor], outputs: list[Tensor]) -> None:
        tensors = [*inputs, *outputs]
        deterministic = torch.are_deterministic_algorithms_enabled()
        try:
            plan = self._plans.get(deterministic) or self._first_plan(deterministic, tensors)
            if plan is not None:
                return plan(tensors)
        except Exception as error:
            give_up(self._device, error, self._request.may_fall_back)
        values, directions = split(self._request, spread([*self._shapes[0], *self._shapes[1]], inputs))
        with torch.no_grad():
            for output, result in zip(outputs, formulas.evaluate(self._request, values, directions), strict=True):
                output.zero_() if result is None else output.copy_(result)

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
            problem, check = Problem.of(request, *self._shapes), functools.partial(self._check, may_wait=not capturing)
            tiling, plan = tuning.best_plan(problem, device, None if capturing else tensors, deterministic, check)
            if not capturing:
                self._plans[deterministic] = plan
            elif request.may_fall_back and checks_first_use(device) and self._kernels(tiling) not in _faults:
                return None
            return plan

    def _small(self, tiling: Any) -> tuple[self_check.Shapes, self_check.Shapes]:
        return self_check.resized(*self._shapes, self_check.SIGNALS, 2 * tiling.tile + 5)

    def _kernels(self, tiling: Any) -> Any:
        """What calls that launch the same machine code have in common."""
        request = self_check.mild(self._request)
        kind = request.order, request.is_jet, request.activations, request.wanted, request.precision
        return self._device, kind, self._small(tiling), tiling

    def _check(self, tiling: Any, may_wait: bool) -> None:
        remedy = "Start the program again, which leaves that kernel out"
        check_once(self._device, self._kernels(tiling), lambda: self._find_fault(tiling), remedy, may_wait)

    def _find_fault(self, tiling: Any) -> str | None:
        from mscn_fast.kernels import tuning
        from mscn_fast.kernels.problem import Problem

        request, device, small = self_check.mild(self._request), self._device, self._small(tiling)
        problem, rows = Problem.of(request, *self._shapes), self_check.SIGNALS * unflatten(small[0]).coords[-2]

        def plan_for(*shapes: self_check.Shapes) -> Callable[[list[Tensor]], None]:
            return tuning.plan_for(Problem.of(request, *shapes), tiling, device)

        def fault_at(all_rows: int) -> str | None:
            repeats = -(-all_rows // rows) | 1  # odd, so that a signal's last tile is not full
            return self_check.check(request, small, repeats, device, plan_for).fault

        with contextlib.suppress(torch.OutOfMemoryError):
            return fault_at(tuning.rows_in_waves(problem, tiling))
        return fault_at(1)  # a full device must not fail a small call
