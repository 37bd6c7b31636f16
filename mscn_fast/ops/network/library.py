"""A pass as a torch operator, with its shape and vmap rules. Compilers, modes and torch.func go through it."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from mscn_fast.core.activations import Activation
from mscn_fast.core.operands import (
    COORDS,
    HEAD,
    HEAD_BIAS,
    SHIFTS,
    WEIGHTS,
    Request,
    output_shapes,
    split,
    spread,
    unflatten,
)
from mscn_fast.ops.network import passes

_NAME = "mscn_fast::siren_pass"
torch.library.define(
    _NAME,
    "(int order, int[] wanted, float omega0, str precision, str backend, bool may_fall_back, bool prunes_zeros,"
    " str activations, bool is_jet, bool[] present, Tensor[] tensors) -> Tensor[]",
)
operator = torch.ops.mscn_fast.siren_pass.default


def pack(request: Request, slots: Sequence[Tensor | None]) -> tuple[Any, ...]:
    """The operator's arguments. `slots` are the values, and for the curvature pass then the directions."""
    # vmap makes signals of its axis, so their gradients must not be pooled.
    order, wanted, *settings, _, activations, is_jet = request
    names = " ".join([f"{name}:{parameter}" for name, parameter in activations])
    present = [x is not None for x in slots]
    return order, list(wanted), *settings, names, is_jet, present, [x for x in slots if x is not None]


def unpack(arguments: Sequence[Any]) -> tuple[Request, list[Any]]:
    order, wanted, *settings, names, is_jet, present, tensors = arguments
    activations = tuple(Activation(name, float(p)) for name, p in (each.split(":") for each in names.split()))
    request = Request(order, tuple(wanted), *settings)._replace(activations=activations, is_jet=is_jet)
    return request, spread(present, tensors)


def _run(*arguments: Any) -> list[Tensor]:
    return passes.compute(*unpack(arguments))[0]


def _run_for_shapes(*arguments: Any) -> list[Tensor]:
    request, slots = unpack(arguments)
    values, _ = split(request, slots)
    return [values[COORDS].new_empty(shape) for shape in output_shapes(request, unflatten(passes.shapes_of(values)))]


def _run_mapped(info: Any, dims: Sequence[Any], *arguments: Any) -> tuple[list[Tensor], list[int]]:
    request, slots = unpack(arguments)
    count, slot_dims = info.batch_size, spread(arguments[-2], dims[-1])
    slots = [x if dim is None else x.movedim(dim, 0) for x, dim in zip(slots, slot_dims, strict=True)]
    values, _ = split(request, slots)
    first_bias = len(values) - len(unflatten(values).biases)
    matrices = {HEAD, *range(WEIGHTS, first_bias)}
    is_mapped = [dim is not None for dim in slot_dims]
    signals = values[SHIFTS].shape[is_mapped[SHIFTS]]
    varying = {*request.wanted, *(index % len(values) for index, mapped in enumerate(is_mapped) if mapped)}
    if signals > 1 and matrices & varying:  # folding would copy those weights for each signal
        elements = ([x[i] if mapped else x for x, mapped in zip(slots, is_mapped, strict=True)] for i in range(count))
        results = [operator(*pack(request, element)) for element in elements]
        outputs = [torch.stack(parts) for parts in zip(*results, strict=True)]
        return outputs, [0] * len(outputs)

    def folded(index: int, x: Tensor) -> Tensor:
        """The mapped axis is just more signals."""
        slot = index % len(values)
        is_bias = slot == HEAD_BIAS or slot >= first_bias
        shared_axes = 2 if slot == COORDS or slot in matrices else int(is_bias)
        is_shared = x.ndim - is_mapped[index] == shared_axes
        if is_shared and not is_mapped[index] and slot not in matrices & varying:
            return x
        x = x if is_mapped[index] else x.unsqueeze(0)
        x = x.unsqueeze(1) if is_shared else x
        return x.expand(count, signals, *x.shape[2:]).flatten(0, 1)

    outputs = operator(*pack(request, [None if x is None else folded(index, x) for index, x in enumerate(slots)]))
    shapes = [None if x is None else x.shape[mapped:] for x, mapped in zip(values, is_mapped, strict=False)]
    expected = output_shapes(request, unflatten(shapes))
    return [x.view(count, *shape) for x, shape in zip(outputs, expected, strict=True)], [0] * len(outputs)


torch.library.impl(_NAME, ("cpu", "cuda"), _run)
torch.library.register_fake(_NAME, _run_for_shapes)
torch.library.register_vmap(_NAME, _run_mapped)
