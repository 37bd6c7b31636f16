"""Decides how a call runs: its backend, its precision and the type of its result."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mscn_fast.core import internals
from mscn_fast.core.activations import Activations
from mscn_fast.core.operands import CURVATURE, FORWARD, SHIFTS, Request
from mscn_fast.ops.backends import choice


class Route(NamedTuple):
    backend: str
    precision: str
    dtype: torch.dtype  # of the result
    autocast: str | None  # the device type, where autocast is on
    may_fall_back: bool

    def request(self, order: int, omega0: float, activations: Activations = ()) -> Request:
        wanted = () if order == FORWARD else (SHIFTS,)
        return Request(
            order, wanted, float(omega0), self.precision, self.backend, self.may_fall_back, activations=activations
        )


def cast(arguments: Sequence[Any], dtype: torch.dtype = torch.float32) -> list[Any]:
    """The tensors among them, also in lists."""

    def convert(x: Any) -> Any:
        if isinstance(x, Tensor):
            return x if x.dtype == dtype else x.to(dtype)
        return cast(x, dtype) if isinstance(x, list) else x

    return [convert(argument) for argument in arguments]


def _is_beyond_kernels(tensors: Sequence[Tensor], order: int) -> bool:
    """Whether it is plain already that the call will be traced, or differentiated in a way that no kernel is."""
    if internals.dual_level() >= 0:
        return True
    if torch.compiler.is_compiling():
        return False
    if not internals.are_transforms_active():
        return torch.jit.is_tracing()
    kinds, is_tracked = internals.transform_kinds(), any(internals.outside_transforms(x).requires_grad for x in tensors)
    return order + kinds.count("Grad") + is_tracked > CURVATURE or "Functionalize" in kinds


def find_route(slots: Sequence[Tensor | None], order: int, backend: str, precision: str | None) -> Route:
    """For a pass of this order over these tensors."""
    tensors = [tensor for tensor in slots if tensor is not None]
    device, dtype = tensors[0].device, tensors[0].dtype
    for tensor in tensors:
        if not tensor.is_floating_point():
            raise TypeError(f"the operators take floating-point tensors, not {tensor.dtype}")
        if tensor.device != device:
            raise ValueError(f"all tensors must be on one device, not on {device} and {tensor.device}")
        if tensor.dtype != dtype:
            dtype = torch.promote_types(dtype, tensor.dtype)
    autocast = device.type if device.type in ("cpu", "cuda") and torch.is_autocast_enabled(device.type) else None
    if autocast and dtype != torch.float64:
        dtype = torch.float32
        half = "fp16" if autocast == "cuda" else "fp32"  # the CPU engine has no fp16, and bf16 has fewer digits
        precision = precision or (half if torch.get_autocast_dtype(autocast) == torch.float16 else "bf16")
    precision = precision or "fp32"
    asked = "reference" if backend == "auto" and _is_beyond_kernels(tensors, order) else backend
    chosen = choice.choose(asked, precision, device, dtype)
    is_empty = not all(tensor.numel() for tensor in tensors)  # then there is nothing to fuse
    return Route("reference" if is_empty else chosen, precision, dtype, autocast, backend == "auto")
