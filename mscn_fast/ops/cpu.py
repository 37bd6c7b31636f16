"""The `cpu` backend: hands tensors to the fused C++ engine."""

import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mscn_fast import _cpu
from mscn_fast.errors import BackendError
from mscn_fast.operands import GRADIENT, Request, split, spread
from mscn_fast.ops import budget

BUILD_VARIABLE = "MSCN_CPU_ISA"
BUILDS: dict[str, bool] = _cpu.builds()  # fastest first; True where bf16 requests are rounded to bf16


def build() -> str:
    """The instruction set in use: the best one, unless the environment forces another."""
    name = os.environ.get(BUILD_VARIABLE) or next(iter(BUILDS))
    if name not in BUILDS:
        raise BackendError(f"{BUILD_VARIABLE}={name!r} cannot run on this CPU; choose from {', '.join(BUILDS)}")
    return name


class Kept(NamedTuple):
    """What earlier passes over the same values have left for this one. csrc/cpu/engine.h says more."""

    build: str = ""  # each lays them out in its own way
    angles: Tensor | None = None
    adjoints: Tensor | None = None


NOTHING_KEPT = Kept()


class Runner:
    """Fills the outputs of one request, for tensors of one set of shapes."""

    def __init__(self, request: Request, shapes: Sequence[Any]) -> None:
        self._request, self._shapes = request, shapes
        self._is_wanted = [slot in request.wanted for slot in range(len(split(request, shapes)[0]))]
        self._kept_sizes: dict[str, tuple[int, int]] = {}

    def __call__(
        self, tensors: Sequence[Tensor], outputs: list[Tensor], kept: Kept = NOTHING_KEPT, keeps: bool = False
    ) -> Kept:
        """With `keeps`, returns what the next pass can use. An extra output of the gradient pass gets the losses."""
        request, name, results = self._request, build(), [output.numpy() for output in outputs]
        values, directions = split(request, spread(self._shapes, [tensor.numpy(force=True) for tensor in tensors]))
        slots = values, directions or [None] * len(values), spread(self._is_wanted, results)
        result = results[-1] if len(results) > len(request.wanted) else None
        _, angles, adjoints = kept = kept if kept.build == name else NOTHING_KEPT
        has_angles = angles is not None
        if keeps:
            sizes = self._kept_sizes.get(name) or self._kept_sizes.setdefault(name, _cpu.kept_sizes(name, values))
            angles = angles if has_angles else budget.borrow(sizes[0])
            adjoints = budget.borrow(sizes[1]) if request.order == GRADIENT else None
        settings = request.omega0, request.precision == "bf16", torch.get_num_threads()
        stores = _array(angles), has_angles, _array(adjoints), request.pools_shifts
        has_kept = _cpu.run(name, request.order, *slots, result, *settings, *stores)
        return Kept(name, angles, adjoints) if has_kept else kept


def _array(tensor: Tensor | None) -> Any:
    return None if tensor is None else tensor.numpy()
