"""The four public operators.

Each takes `backend` ("auto", "reference", "cpu" or "triton") and `precision` ("fp32" or "bf16"; on
GPUs also "tf32" or "fp16"), the type of the matrix products' factors. Sums and sines are always
fp32. Without `precision`, autocast decides, and outside autocast it is fp32.
"""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mscn_fast.ops import backends, derivatives, reference
from mscn_fast.ops.operands import OFFSETS, Operands, check_layer, check_network, network_operands


class _Plan(NamedTuple):
    backend: str
    precision: str
    dtype: torch.dtype  # of the result
    autocast: str | None  # the device type, where autocast is on

    def by_reference(self, function: Callable[..., Tensor], *arguments: Any) -> Tensor:
        scope = torch.autocast(self.autocast, enabled=False) if self.autocast else contextlib.nullcontext()
        with scope:
            return function(*_cast(arguments, self.dtype), backends.MATMUL_DTYPES[self.precision])

    def forward(self, operands: Operands, omega0: float) -> Tensor:
        result: Tensor = derivatives.forward(self.backend, self.precision, float(omega0), 0, *operands)
        return result.to(self.dtype)


def _cast(arguments: Sequence[Any], dtype: torch.dtype = torch.float32) -> list[Any]:
    def cast(x: Any) -> Any:
        if isinstance(x, Tensor):
            return x if x.dtype == dtype else x.to(dtype)
        return _cast(x, dtype) if isinstance(x, list) else x

    return [cast(argument) for argument in arguments]


def _plan(tensors: Sequence[Tensor], activations: int, backend: str, precision: str | None) -> _Plan:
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
        half = autocast == "cuda" and torch.get_autocast_dtype(autocast) == torch.float16
        precision = precision or ("fp16" if half else "bf16")
    precision = precision or "fp32"
    return _Plan(backends.choose(backend, precision, device, dtype, activations), precision, dtype, autocast)


def _plan_network(
    coords: Tensor,
    targets: Tensor | None,
    weights: Sequence[Tensor],
    biases: Sequence[Tensor],
    shifts: Tensor,
    backend: str,
    precision: str | None,
) -> _Plan:
    check_network(coords, targets, weights, biases, shifts)
    tensors = [coords, *weights, *biases, shifts, *([] if targets is None else [targets])]
    return _plan(tensors, shifts.numel() * coords.shape[-2], backend, precision)


def gated_siren_layer(
    x: Tensor,
    weight: Tensor,
    bias: Tensor,
    modulation: Tensor,
    gate: Tensor,
    omega0: float,
    *,
    backend: str = "auto",
    precision: str | None = None,
) -> Tensor:
    """sin(omega0 * (x @ weight.T + bias + gate * modulation)), twice differentiable.

    x [B, N, I], weight [O, I], bias [O], modulation [B, O], gate [O] or [B, O] -> [B, N, O].
    """
    tensors = [x, weight, bias, modulation, gate]
    check_layer(*tensors)
    plan = _plan(tensors, modulation.numel() * x.shape[1], backend, precision)
    if plan.backend == "reference":
        return plan.by_reference(reference.gated_siren_layer, *tensors, omega0)
    x, weight, bias, modulation, gate = _cast(tensors)
    offsets = torch.addcmul(bias, gate, modulation).unsqueeze(1)
    return plan.forward(Operands(x, weight.unsqueeze(0), None, offsets, None, None), omega0)


def siren(
    coords: Tensor,
    weights: Sequence[Tensor],
    biases: Sequence[Tensor],
    shifts: Tensor,
    omega0: float,
    *,
    backend: str = "auto",
    precision: str | None = None,
) -> Tensor:
    """A SIREN's outputs [B, N, C], twice differentiable.

    coords [N, D] or [B, N, D]; shifts [B, L, W], already gated. `weights` and `biases` are those of
    L sine layers and a last linear one, shaped as in `torch.nn.Linear`; any of them may have a
    leading axis B, to give each signal its own.
    """
    network = list(weights), list(biases), shifts
    plan = _plan_network(coords, None, *network, backend, precision)
    if plan.backend == "reference":
        return plan.by_reference(reference.siren, coords, *network, omega0)
    return plan.forward(network_operands(*_cast([coords, None, *network])), omega0)


def siren_mse(
    coords: Tensor,
    targets: Tensor,
    weights: Sequence[Tensor],
    biases: Sequence[Tensor],
    shifts: Tensor,
    omega0: float,
    *,
    backend: str = "auto",
    precision: str | None = None,
) -> Tensor:
    """Each signal's mean squared error [B] against targets [B, N, C], twice differentiable."""
    inputs = coords, targets, list(weights), list(biases), shifts
    plan = _plan_network(*inputs, backend, precision)
    if plan.backend == "reference":
        return plan.by_reference(reference.siren_mse, *inputs, omega0)
    return plan.forward(network_operands(*_cast(inputs)), omega0)


def siren_mse_grad(
    coords: Tensor,
    targets: Tensor,
    weights: Sequence[Tensor],
    biases: Sequence[Tensor],
    shifts: Tensor,
    omega0: float,
    *,
    backend: str = "auto",
    precision: str | None = None,
) -> Tensor:
    """The gradient [B, L, W] of `siren_mse` by the shifts, itself differentiable."""
    inputs = coords, targets, list(weights), list(biases), shifts
    plan = _plan_network(*inputs, backend, precision)
    if plan.backend == "reference":
        return plan.by_reference(reference.siren_mse_grad, *inputs, omega0)
    operands = network_operands(*_cast(inputs))
    operands = operands._replace(loss_weight=torch.ones(shifts.shape[0], dtype=torch.float32, device=shifts.device))
    gradients = derivatives.gradient(plan.backend, plan.precision, float(omega0), 1 << OFFSETS, *operands)
    return gradients[OFFSETS].to(plan.dtype)
