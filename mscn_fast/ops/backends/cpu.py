"""The `cpu` backend: hands tensors to the fused C++ engine."""

import os
from collections.abc import Sequence
from typing import Any, NamedTuple

from mscn_fast import _cpu
from mscn_fast.core.lazy import Tensor, is_loaded, torch
from mscn_fast.core.operands import COORDS, CURVATURE, FORWARD, GRADIENT, Request, split, spread
from mscn_fast.errors import BackendError
from mscn_fast.ops.backends import budget

BUILD_VARIABLE = "MSCN_CPU_ISA"
BUILDS: dict[str, bool] = _cpu.builds()  # fastest first; True where bf16 requests are rounded to bf16
IS_AMD: bool = _cpu.is_amd()


def build() -> str:
    """The instruction set in use: the best one, unless the environment forces another."""
    name = os.environ.get(BUILD_VARIABLE) or next(iter(BUILDS))
    if name not in BUILDS:
        raise BackendError(f"{BUILD_VARIABLE}={name!r} cannot run on this CPU; choose from {', '.join(BUILDS)}")
    return name


def vector_bits() -> int:
    """The width of that build's vectors."""
    return {"avx512bf16": 512, "avx512": 512, "avx2": 256}.get(build(), 128)


class _Threads:
    """OpenMP's threads do not survive a fork, and a child that asked for them would wait for ever."""

    were_used = are_lost = False

    @classmethod
    def after_fork(cls) -> None:
        cls.are_lost = cls.were_used


os.register_at_fork(after_in_child=_Threads.after_fork)


def threads() -> int:
    """For the codec's native calls: as many as torch uses, or without it as OpenMP would."""
    count = 1 if _Threads.are_lost else torch.get_num_threads() if is_loaded() else _cpu.most_threads()
    _Threads.were_used |= count > 1
    return count


def why_not(device: "torch.device", precision: str) -> str | None:
    if device.type != "cpu":
        return f"the tensors are on {device}"
    return None if precision in ("fp32", "bf16") else f"it computes in fp32 or bf16, not {precision}"


def is_worthwhile(device: "torch.device") -> bool:
    return build() != "portable"


def status() -> tuple[bool, str]:
    try:
        name = build()
    except BackendError as error:
        return False, str(error)
    bf16 = "bf16 is rounded" if BUILDS[name] else "bf16 requests run in fp32"
    return True, f"{name} (this CPU runs {', '.join(BUILDS)}), {torch.get_num_threads()} threads, {bf16}"


class Kept(NamedTuple):
    """What earlier passes over the same values have left for this one. csrc/cpu/engine.h says more."""

    build: str = ""  # each lays them out in its own way
    angles: Tensor | None = None
    adjoints: Tensor | None = None
    tangents: Tensor | None = None  # for a curvature pass along the same direction; or a jet's, along each axis


NOTHING_KEPT = Kept()
_FILLED_BY = {FORWARD: ["angles"], GRADIENT: ["angles", "adjoints"], CURVATURE: ["tangents"]}


class Runner:
    """Fills the outputs of one request, for tensors of one set of shapes."""

    def __init__(self, request: Request, shapes: Sequence[Any], device: "torch.device") -> None:
        self._request, self._shapes = request, shapes
        self._is_wanted = [slot in request.wanted for slot in range(len(split(request, shapes)[0]))]
        self._activations = [(each.number, each.parameter) for each in request.activations]
        self._kept_sizes: dict[str, tuple[int, int]] = {}

    def _with_room(self, kept: Kept, values: Sequence[Any]) -> Kept:
        """Borrows memory for what this pass computes and no earlier one has kept."""
        if kept.build not in self._kept_sizes:
            self._kept_sizes[kept.build] = _cpu.kept_sizes(kept.build, values)
        angles, adjoints = self._kept_sizes[kept.build]
        sizes: Any = {"angles": angles, "adjoints": adjoints, "tangents": angles}
        filled = _FILLED_BY[self._request.order]
        if self._request.is_jet:
            filled, sizes["tangents"] = ["angles", "tangents"], angles * values[COORDS].shape[-1]
        missing = [name for name in filled if getattr(kept, name) is None]
        borrowed: Any = {name: budget.borrow(sizes[name]) for name in missing}
        return kept._replace(**borrowed)

    def __call__(
        self, tensors: Sequence[Tensor], outputs: list[Tensor], kept: Kept = NOTHING_KEPT, keeps: bool = False
    ) -> Kept:
        """With `keeps`, returns what the next pass can use. An extra output of the gradient pass gets the losses."""
        request, name = self._request, build()
        arrays = spread(self._shapes, [tensor.numpy(force=True) for tensor in tensors])
        values, directions = split(request, arrays)
        results = [output.numpy() for output in outputs]
        gradients = spread(self._is_wanted, results)
        result = results[-1] if len(results) > len(request.wanted) else None

        kept = kept if kept.build == name else Kept(name)
        room = self._with_room(kept, values) if keeps else kept
        stores = [
            (None if store is None else store.numpy(), filled is not None)
            for store, filled in zip(room[1:], kept[1:], strict=True)
        ]
        slots = values, directions or [None] * len(values), gradients
        settings = request.omega0, request.precision == "bf16", torch.get_num_threads()
        kind = request.pools_shifts, self._activations, request.is_jet
        has_kept = _cpu.run(name, request.order, *slots, result, *settings, stores, *kind)
        return room if has_kept else kept
