"""The three passes as torch operators, with their shape and vmap rules.

Each takes its settings first and the slots of `Operands` after; the curvature pass then takes a
direction for each slot. The two backward passes return a tensor a slot, empty where the slot's
bit in `wanted` is clear.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from mscn_fast.ops import cpu
from mscn_fast.ops.operands import FIRST, HEAD, HIDDEN, OFFSETS, SHAREABLE, SLOTS, Operands

SETTINGS = 4  # backend, precision, omega0, wanted
_ABSENT = (None,) * SLOTS


def _runner(backend: str) -> Callable[..., None]:
    if backend == "cpu":
        return cpu.run
    from mscn_fast.kernels import launch

    return launch.run


def _implementation(order: int, compute: bool) -> Callable[..., Any]:
    def implementation(backend: str, precision: str, omega0: float, wanted: int, *tensors: Any) -> Any:
        operands = Operands(*tensors[:SLOTS])
        result = operands.new_result() if order == 0 else None
        gradients = operands.new_gradients([bool(wanted >> slot & 1) for slot in range(SLOTS)]) if order else _ABSENT
        if compute:
            _runner(backend)(order, operands, tensors[SLOTS:] or _ABSENT, gradients, result, omega0, precision)
        if order == 0:
            return result
        return tuple(operands.offsets.new_empty(0) if gradient is None else gradient for gradient in gradients)

    return implementation


def _vmap_rule(operator: Callable[..., Any], order: int) -> Callable[..., Any]:
    def rule(info: Any, dims: Sequence[int | None], *arguments: Any) -> Any:
        settings, dims, count = arguments[:SETTINGS], dims[SETTINGS:], info.batch_size
        tensors = [
            None if x is None else x.expand(count, *x.shape) if dim is None else x.movedim(dim, 0)
            for x, dim in zip(arguments[SETTINGS:], dims, strict=True)
        ]
        weights = [index for index in range(len(tensors)) if index % SLOTS in (FIRST, HIDDEN, HEAD)]
        # With one set of weights and no gradient for it, the mapped axis is just more signals.
        if all(dims[index] is None and not settings[3] >> index & 1 for index in weights):
            outputs = _as_tuple(operator(*settings, *_folded(tensors, dims)))
            outputs = tuple(output.unflatten(0, (count, output.shape[0] // count)) for output in outputs)
        else:
            calls = [operator(*settings, *(None if x is None else x[i] for x in tensors)) for i in range(count)]
            outputs = tuple(torch.stack(parts) for parts in zip(*map(_as_tuple, calls), strict=True))
        return (outputs, (0,) * SLOTS) if order else (outputs[0], 0)

    return rule


def _as_tuple(outputs: Any) -> tuple[Tensor, ...]:
    return (outputs,) if isinstance(outputs, Tensor) else tuple(outputs)


def _folded(tensors: list[Any], dims: Sequence[int | None]) -> list[Tensor | None]:
    signals = tensors[OFFSETS].shape[1]

    def fold(index: int, x: Tensor) -> Tensor:
        is_coords_direction = index == SLOTS
        if index % SLOTS in SHAREABLE and not is_coords_direction and dims[index] is None and x.shape[1] == 1:
            return x[0]
        return x.expand(-1, signals, *x.shape[2:]).flatten(0, 1)

    return [None if x is None else fold(index, x) for index, x in enumerate(tensors)]


def _define(name: str, order: int) -> Any:
    slots = [*Operands._fields, *(f"{field}_direction" for field in Operands._fields if order == 2)]
    returns = f"({', '.join(['Tensor'] * SLOTS)})" if order else "Tensor"
    schema = f"(str backend, str precision, float omega0, int wanted, Tensor? {', Tensor? '.join(slots)}) -> {returns}"
    qualified = f"mscn_fast::{name}"
    torch.library.define(qualified, schema)
    torch.library.impl(qualified, ("cpu", "cuda"), _implementation(order, compute=True))
    torch.library.register_fake(qualified, _implementation(order, compute=False))
    operator = getattr(torch.ops.mscn_fast, name).default
    torch.library.register_vmap(qualified, _vmap_rule(operator, order))
    return operator


forward = _define("siren_forward", 0)
gradient = _define("siren_gradient", 1)
curvature = _define("siren_curvature", 2)
