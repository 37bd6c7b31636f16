"""The `cpu` backend: hands tensors to the fused C++ engine."""

import os
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from mscn_fast import _cpu
from mscn_fast.errors import BackendError
from mscn_fast.ops.operands import Operands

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
    order: int,
    operands: Operands,
    directions: Sequence[Tensor | None],
    gradients: Sequence[Tensor | None],
    result: Tensor | None,
    omega0: float,
    precision: str,
) -> None:
    """Fills `result` (order 0) or `gradients` (orders 1 and 2)."""
    slots = _arrays(operands), _arrays(directions), _arrays(gradients)
    _cpu.run(build(), order, *slots, _arrays([result])[0], omega0, precision == "bf16", torch.get_num_threads())
