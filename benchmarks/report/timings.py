"""The stage `timings`, for the operators, `accelerate` and photos. Each result is checked before it is timed."""

import functools
import multiprocessing
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any
from unittest import mock

from cases import Case, checked, median_seconds, waited
from gpu_cases import EQUATIONS, LOSSES, OPERATORS, accelerate_case, large_equation_case, operator_case, photo_case
from modelled import ours
from modelled.gpus import GPUS

from mscn_fast.kernels.problem import Problem
from report.plan import TURN, Check, Result
from report.worker import Setting

_SECONDS = 1.0  # for a case


def _target(kind: str, precision: str, width: int) -> float | None:
    """How many times as fast as `torch.compile` an H100 should be."""
    targets = {"gradient": 3.0, "meta-step": 2.0} if width <= 128 else {"gradient": 1.3}
    return targets.get(kind) if precision == "bf16" else None


def _modelled_seconds(problems: list[Problem], arch: int) -> float:
    return sum(cost.seconds for problem in problems for cost in ours.costs(problem, arch))


def _modelled(problems: list[Problem], arch: int) -> dict[str, float]:
    """The model puts a driver of its own under Triton, so it needs another process."""
    if arch not in GPUS or not problems:
        return {}
    context = multiprocessing.get_context("spawn")
    with mock.patch.dict(os.environ, TRITON_INTERPRET="0"), ProcessPoolExecutor(1, context) as pool:
        seconds = pool.submit(_modelled_seconds, problems, arch).result()
    return {f"ours, modelled for an {GPUS[arch].name}, ms": 1e3 * seconds}


def _compile(setting: Setting, case: Case, modelled: dict[str, float] | None = None) -> Result:
    """Calls what must be compiled. Eager PyTorch and the graphs take much memory, so they wait for the job's turn."""
    calls: list[Problem] = []
    for name, function in case.make().items():
        if not name.startswith(("eager", "CPU")):
            with setting.triton_calls() as calls:
                waited(getattr(function, "function", function))
    if modelled is not None:
        modelled.update(_modelled(calls, setting.arch))
    return Result()


def _time(setting: Setting, case: Case, speeds: Callable[[dict[str, float]], dict[str, float]]) -> Result:
    contenders = checked(case)
    seconds = median_seconds(contenders, 0, 1) if setting.rehearses else median_seconds(contenders, _SECONDS, 3)
    return Result(speeds=speeds(seconds))


def _operator_speeds(modelled: dict[str, float], target: float | None, seconds: dict[str, float]) -> dict[str, float]:
    """Ours is timed as a user calls it, host and all, against a rival that has no host to wait for."""
    *_, eager, compiled, as_called, replayed = (1e3 * each for each in seconds.values())
    times = {"eager, ms": eager, "compiled, in a graph, ms": compiled, "ours, ms": as_called}
    ratios = {"against compiled": compiled / as_called} | ({"target": target} if target else {})
    return times | {"ours, in a graph, ms": replayed} | modelled | ratios


def _in_two_rounds(setting: Setting, cases: list[tuple[Case, Any, dict[str, float] | None]]) -> Iterator[Check | str]:
    for case, _, modelled in cases:
        yield f"compile {case.name}", functools.partial(_compile, setting, case, modelled)
    yield TURN
    for case, speeds, _ in cases:
        yield case.name, functools.partial(_time, setting, case, speeds)


def operators(setting: Setting, width: int, *kinds: str) -> Iterator[Check | str]:
    cases = []
    for kind, precision in (operator for operator in OPERATORS if operator[0] in kinds):
        modelled: dict[str, float] = {}
        speeds = functools.partial(_operator_speeds, modelled, _target(kind, precision, width))
        # The interpreter is slow, so a rehearsal has it serve one case.
        backend = "cpu" if setting.rehearses and kind != "decode" else "triton"
        cases.append((operator_case(kind, precision, width, setting.sizes, backend), speeds, modelled))
    return _in_two_rounds(setting, cases)


def _milliseconds(seconds: dict[str, float]) -> dict[str, float]:
    return {f"{name}, ms": 1e3 * each for name, each in seconds.items()}


def accelerated(setting: Setting, width: int) -> Iterator[Check | str]:
    cases = [accelerate_case(loss, width, setting.sizes) for loss in (LOSSES[:1] if setting.rehearses else LOSSES)]
    return _in_two_rounds(setting, [(case, _milliseconds, None) for case in cases])


def equations(setting: Setting, width: int) -> Iterator[Check | str]:
    chosen = EQUATIONS[1:2] if setting.rehearses else EQUATIONS
    cases = [large_equation_case(*equation, width, setting.sizes) for equation in chosen]
    return _in_two_rounds(setting, [(case, _milliseconds, None) for case in cases])


def photos(setting: Setting) -> Iterator[Check | str]:
    def speeds(seconds: dict[str, float]) -> dict[str, float]:
        return {f"{name}, photos a second": setting.sizes.photos[0] / each for name, each in seconds.items()}

    return _in_two_rounds(setting, [(photo_case(job, setting.sizes), speeds, None) for job in ("encode", "decode")])
