"""The `cpu` backend: hands tensors to the fused C++ engine."""

import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mscn_fast import _cpu
from mscn_fast.errors import BackendError
from mscn_fast.operands import CURVATURE, FORWARD, GRADIENT, Request, split, spread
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
    tangents: Tensor | None = None  # for a curvature pass along the same direction


NOTHING_KEPT = Kept()
_ANGLES, _ADJOINTS, _TANGENTS = range(3)
_FILLED_BY = {FORWARD: [_ANGLES], GRADIENT: [_ANGLES, _ADJOINTS], CURVATURE: [_TANGENTS]}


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
        _, *known = kept = kept if kept.build == name else NOTHING_KEPT
        stores = list(known)
        if keeps:
            sizes = self._kept_sizes.get(name) or self._kept_sizes.setdefault(name, _cpu.kept_sizes(name, values))
            for index in _FILLED_BY[request.order]:
                stores[index] = budget.borrow(sizes[index == _ADJOINTS]) if known[index] is None else known[index]
        arrays = [(None if x is None else x.numpy(), old is not None) for x, old in zip(stores, known, strict=True)]
        settings = request.omega0, request.precision == "bf16", torch.get_num_threads()
        has_kept = _cpu.run(name, request.order, *slots, result, *settings, arrays, request.pools_shifts)
        return Kept(name, *stores) if has_kept else kept
