"""Runs one pass on the backend that its request names, with no autograd and no dispatcher in between."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from mscn_fast.operands import Request, output_shapes, unflatten
from mscn_fast.ops import cpu, gpu

Slots = Sequence[Tensor | None]
Shapes = tuple[torch.Size | None, ...]
# Subclasses may have no memory of their own, or expect to see each operation.
PLAIN_TYPES = {Tensor, torch.nn.Parameter, type(None)}


def is_transformed() -> bool:
    """Whether a compiler, a tracer, a mode or torch.func is watching, and so must see an operator."""
    return bool(
        torch.compiler.is_compiling()
        or torch._C._are_functorch_transforms_active()
        or torch._C._len_torch_dispatch_stack()
        or torch._C._is_tracing()
        or forward_ad._current_level >= 0
    )


def is_plain(slots: Sequence[Any]) -> bool:
    return not is_transformed() and PLAIN_TYPES.issuperset(map(type, slots))


def shapes_of(slots: Slots) -> Shapes:
    return tuple([None if tensor is None else tensor.shape for tensor in slots])


def new_outputs(like: Tensor, shapes: Sequence[tuple[int, ...]]) -> list[Tensor]:
    return [like.new_empty(shape) for shape in shapes]


class Pass:
    """A request for tensors of known shapes. What can be worked out from those alone is worked out once."""

    def __init__(self, request: Request, values: Shapes, directions: Shapes, device: torch.device) -> None:
        self._shapes = output_shapes(request, unflatten(values))
        self._run: Callable[[Slots, Slots, list[Tensor]], None] = (
            functools.partial(cpu.run, request)
            if request.backend == "cpu"
            else gpu.Runner(request, values, directions, device)
        )

    def __call__(self, values: Sequence[Any], directions: Slots = ()) -> list[Tensor]:
        """The result of the forward pass, or one tensor for each wanted slot."""
        outputs = new_outputs(values[0], self._shapes)
        self._run(values, directions, outputs)
        return outputs


prepare = functools.lru_cache(maxsize=512)(Pass)


def compute(request: Request, values: Sequence[Any], directions: Slots = ()) -> list[Tensor]:
    return prepare(request, shapes_of(values), shapes_of(directions), values[0].device)(values, directions)
