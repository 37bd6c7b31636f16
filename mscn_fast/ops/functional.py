"""The four public operators.

Each takes `backend` ("auto", "reference", "cpu" or "triton") and `precision` ("fp32" or "bf16"; on
GPUs also "tf32" or "fp16"), the type of the matrix products' factors. Sums and sines are always
fp32. Without `precision`, autocast decides, and outside autocast it is fp32.
"""

import contextlib
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mscn_fast.operands import FORWARD, GRADIENT, SHIFTS, Operands, Request
from mscn_fast.ops import backends, derivatives, passes, reference
from mscn_fast.ops.checks import check_layer, check_network

_FACTS = operator.attrgetter("shape", "dtype", "device")
_REQUIRES_GRAD = operator.attrgetter("requires_grad")
_MOST_REMEMBERED, _MOST_REQUESTS = 512, 8


class _Inputs(NamedTuple):
    """What the shapes, types and devices of a call's tensors come to."""

    device: torch.device
    device_type: str
    dtype: torch.dtype
    all_fp32: bool
    activations: int
    prepared: dict[Request, passes.Pass]


class _Route(NamedTuple):
    backend: str
    precision: str
    dtype: torch.dtype  # of the result
    autocast: str | None  # the device type, where autocast is on
    may_fall_back: bool

    def request(self, order: int, omega0: float) -> Request:
        wanted = () if order == FORWARD else (SHIFTS,)
        return Request(order, wanted, float(omega0), self.precision, self.backend, self.may_fall_back)


_remembered: dict[tuple[Any, ...], _Inputs] = {}


def _inspect(tensors: Sequence[Tensor], activations: int) -> _Inputs:
    device, dtype = tensors[0].device, tensors[0].dtype
    for tensor in tensors:
        if not tensor.is_floating_point():
            raise TypeError(f"the operators take floating-point tensors, not {tensor.dtype}")
        if tensor.device != device:
            raise ValueError(f"all tensors must be on one device, not on {device} and {tensor.device}")
        if tensor.dtype != dtype:
            dtype = torch.promote_types(dtype, tensor.dtype)
    all_fp32 = all(tensor.dtype == torch.float32 for tensor in tensors)
    return _Inputs(device, device.type, dtype, all_fp32, activations, {})


def _route(inputs: _Inputs, backend: str, precision: str | None) -> _Route:
    kind, dtype = inputs.device_type, inputs.dtype
    autocast = kind if kind in ("cpu", "cuda") and torch.is_autocast_enabled(kind) else None
    if autocast and dtype != torch.float64:
        dtype = torch.float32
        half = autocast == "cuda" and torch.get_autocast_dtype(autocast) == torch.float16
        precision = precision or ("fp16" if half else "bf16")
    precision = precision or "fp32"
    chosen = backends.choose(backend, precision, inputs.device, dtype, inputs.activations)
    return _Route(chosen, precision, dtype, autocast, backend == "auto")


def _cast(arguments: Sequence[Any], dtype: torch.dtype = torch.float32) -> list[Any]:
    def cast(x: Any) -> Any:
        if isinstance(x, Tensor):
            return x if x.dtype == dtype else x.to(dtype)
        return _cast(x, dtype) if isinstance(x, list) else x

    return [cast(argument) for argument in arguments]


def _by_reference(route: _Route, function: Any, *arguments: Any) -> Tensor:
    with torch.autocast(route.autocast, enabled=False) if route.autocast else contextlib.nullcontext():
        return function(*_cast(arguments, route.dtype), backends.MATMUL_DTYPES[route.precision])


def _fused_sines(
    route: _Route, coords: Tensor, weights: list[Tensor], biases: list[Tensor], shifts: Tensor, omega0: float
) -> Tensor:
    slots = Operands(coords, shifts, None, None, None, None, weights, biases).flat()
    return derivatives.apply(route.request(FORWARD, omega0), slots)[0].to(route.dtype)


def _network_pass(
    order: int,
    coords: Tensor,
    targets: Tensor | None,
    weights: Sequence[Tensor],
    biases: Sequence[Tensor],
    shifts: Tensor,
    omega0: float,
    backend: str,
    precision: str | None,
) -> Tensor:
    """A GPU runs a small call faster than Python can check it, so the checks on plain tensors are remembered."""
    weights, biases = list(weights), list(biases)
    tensors = [coords, *weights, *biases, shifts] if targets is None else [coords, *weights, *biases, shifts, targets]
    key = (len(weights), len(biases), *map(_FACTS, tensors)) if passes.is_plain(tensors) else None
    inputs = None if key is None else _remembered.get(key)
    if inputs is None:
        check_network(coords, targets, weights, biases, shifts)
        inputs = _inspect(tensors, shifts.numel() * coords.shape[-2])
        if key is not None:
            if len(_remembered) >= _MOST_REMEMBERED:
                _remembered.clear()
            _remembered[key] = inputs
    route = _route(inputs, backend, precision)
    if route.backend == "reference":
        if targets is None:
            return _by_reference(route, reference.siren, coords, weights, biases, shifts, omega0)
        function = reference.siren_mse if order == FORWARD else reference.siren_mse_grad
        return _by_reference(route, function, coords, targets, weights, biases, shifts, omega0)

    request = route.request(order, omega0)
    slots = Operands(coords, shifts, weights.pop(), biases.pop(), targets, None, weights, biases).flat()
    if key is None or not inputs.all_fp32 or (torch.is_grad_enabled() and any(map(_REQUIRES_GRAD, tensors))):
        return derivatives.apply(request, slots if inputs.all_fp32 else _cast(slots))[0].to(route.dtype)
    run = inputs.prepared.get(request)
    if run is None:
        if len(inputs.prepared) >= _MOST_REQUESTS:
            inputs.prepared.clear()
        run = inputs.prepared[request] = passes.prepare(request, passes.shapes_of(slots), (), inputs.device)
    return run(slots)[0]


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
    route = _route(_inspect(tensors, modulation.numel() * x.shape[1]), backend, precision)
    if route.backend == "reference":
        return _by_reference(route, reference.gated_siren_layer, *tensors, omega0)
    x, weight, bias, modulation, gate = _cast(tensors)
    return _fused_sines(route, x, [weight], [bias], gate * modulation, omega0)


def sine_layers(
    coords: Tensor,
    weights: Sequence[Tensor],
    biases: Sequence[Tensor],
    shifts: Tensor,
    omega0: float,
    *,
    backend: str = "auto",
    precision: str | None = None,
) -> Tensor:
    """`siren` without its last, linear layer: the sines [B, N, W]. It trusts its caller's shapes."""
    route = _route(_inspect([coords, *weights, *biases, shifts], shifts.numel() * coords.shape[-2]), backend, precision)
    network = coords, list(weights), list(biases), shifts, omega0
    if route.backend == "reference":
        return _by_reference(route, reference.sine_layers, *network)
    return _fused_sines(route, *_cast(network))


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
    return _network_pass(FORWARD, coords, None, weights, biases, shifts, omega0, backend, precision)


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
    return _network_pass(FORWARD, coords, targets, weights, biases, shifts, omega0, backend, precision)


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
    return _network_pass(GRADIENT, coords, targets, weights, biases, shifts, omega0, backend, precision)
