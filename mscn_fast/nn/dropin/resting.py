"""Watching a call costs time. Where that did not pay, the next calls like it run unwatched."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from mscn_fast.core import internals
from mscn_fast.nn.dropin.report import Report

_FIRST_REST, _LONGEST_REST = 64, 4096  # calls
_MOST_KEYS = 256
_FEW_CALLS, _CALLS_A_MAP = 30, 5  # those of a layer are counted in what it must gain


@dataclass
class Rest:
    length: int
    remaining: int
    hands_down: bool  # the methods that it calls are watched each by itself


def _outline(value: Any, depth: int = 2) -> Any:
    if isinstance(value, Tensor):
        return value.numel().bit_length(), value.ndim, value.dtype, value.is_cpu, value.requires_grad
    if depth and isinstance(value, dict | tuple | list):
        return tuple([_outline(each, depth - 1) for each in (value.values() if isinstance(value, dict) else value)])
    return value if type(value) in (bool, str) else type(value)


def key_of(method: object, arguments: Sequence[Any], keywords: dict[str, Any]) -> Hashable:
    """What in a call may decide whether anything fuses."""
    modes = arguments[0].training, torch.is_grad_enabled(), internals.transform_depth(), internals.dual_level()
    return method, id(arguments[0]), modes, *map(_outline, arguments[1:]), *map(_outline, keywords.values())


def is_better_in_parts(report: Report) -> bool:
    """For a call in which something fused: whether its other torch calls took too much of the gain."""
    maps, calls_elsewhere = report.largest_part[0], report.calls + report.largest_part[1]
    is_in_one_part, idle = maps == report.linear_maps, report.calls - _CALLS_A_MAP * report.linear_maps
    return idle > max(_FEW_CALLS, report.calls_paid_for) or (is_in_one_part and calls_elsewhere > _FEW_CALLS)


class Rests:
    def __init__(self) -> None:
        self._rests: dict[Hashable, Rest] = {}

    def take_turn(self, key: Hashable) -> Rest | None:
        """The rest that a call is in. One that has no calls `remaining` ends with this."""
        rest = self._rests.get(key)
        if rest is not None:
            rest.remaining -= 1
            if rest.remaining < 0:
                self._rests.pop(key, None)
        return rest

    def begin(self, key: Hashable, before: Rest | None, hands_down: bool = False) -> None:
        """It is longer if another has just ended."""
        if len(self._rests) >= _MOST_KEYS:
            self._rests.clear()
        length = min(_LONGEST_REST, 4 * before.length) if before else _FIRST_REST
        self._rests[key] = Rest(length, length, hands_down)
