"""The `cpu` backend: hands tensors to the fused C++ engine."""

import os
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from mscn_fast import _cpu
from mscn_fast.errors import BackendError
from mscn_fast.operands import FORWARD, Request, split, spread

BUILD_VARIABLE = "MSCN_CPU_ISA"
BUILDS: dict[str, bool] = _cpu.builds()  # fastest first; True where bf16 requests are rounded to bf16


def build() -> str:
    """The instruction set in use: the best one, unless the environment forces another."""
    name = os.environ.get(BUILD_VARIABLE) or next(iter(BUILDS))
    if name not in BUILDS:
        raise BackendError(f"{BUILD_VARIABLE}={name!r} cannot run on this CPU; choose from {', '.join(BUILDS)}")
    return name


class Runner:
    """Fills the outputs of one request, for tensors of one set of shapes."""

    def __init__(self, request: Request, shapes: Sequence[Any]) -> None:
        self._request, self._shapes = request, shapes
        self._is_wanted = [slot in request.wanted for slot in range(len(split(request, shapes)[0]))]

    def __call__(self, tensors: Sequence[Tensor], outputs: list[Tensor]) -> None:
        request, results = self._request, [output.numpy() for output in outputs]
        values, directions = split(request, spread(self._shapes, [tensor.numpy(force=True) for tensor in tensors]))
        slots = values, directions or [None] * len(values), spread(self._is_wanted, results)
        result, is_bf16 = results[0] if request.order == FORWARD else None, request.precision == "bf16"
        _cpu.run(build(), request.order, *slots, result, request.omega0, is_bf16, torch.get_num_threads())
