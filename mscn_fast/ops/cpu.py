"""The `cpu` backend: hands tensors to the fused C++ engine."""

import os
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from mscn_fast import _cpu
from mscn_fast.errors import BackendError
from mscn_fast.operands import FORWARD, Request

BUILD_VARIABLE = "MSCN_CPU_ISA"
BUILDS: dict[str, bool] = _cpu.builds()  # fastest first; True where bf16 requests are rounded to bf16


def build() -> str:
    """The instruction set in use: the best one, unless the environment forces another."""
    name = os.environ.get(BUILD_VARIABLE) or next(iter(BUILDS))
    if name not in BUILDS:
        raise BackendError(f"{BUILD_VARIABLE}={name!r} cannot run on this CPU; choose from {', '.join(BUILDS)}")
    return name


def _arrays(tensors: Sequence[Tensor | None]) -> list[Any]:
    return [None if tensor is None else tensor.contiguous().numpy(force=True) for tensor in tensors]


def run(
    request: Request, values: Sequence[Tensor | None], directions: Sequence[Tensor | None], outputs: list[Tensor]
) -> None:
    """Fills `outputs`."""
    results, nothing = _arrays(outputs), [None] * len(values)
    by_slot = dict(zip(request.wanted, results, strict=False))
    slots = _arrays(values), _arrays(directions) or nothing, [by_slot.get(slot) for slot in range(len(values))]
    result = results[0] if request.order == FORWARD else None
    _cpu.run(
        build(), request.order, *slots, result, request.omega0, request.precision == "bf16", torch.get_num_threads()
    )
