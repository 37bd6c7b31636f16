"""The four public operators.

Each takes `backend` ("auto", "reference", "cpu" or "triton") and `precision` ("fp32" or "bf16"; on
GPUs also "tf32" or "fp16"), the type of the matrix products' factors. Sums and sines are always
fp32. Without `precision`, autocast decides, and outside autocast it is fp32.
"""

import contextlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mscn_fast.operands import FORWARD, GRADIENT, SHIFTS, Operands, Request
from mscn_fast.ops import backends, derivatives, gpu, passes, reference
from mscn_fast.ops.checks import check_layer, check_network
from mscn_fast.ops.memo import Memo


class _Route(NamedTuple):
    backend: str
    precision: str
    dtype: torch.dtype  # of the result
    autocast: str | None  # the device type, where autocast is on
    may_fall_back: bool

    def request(self, order: int, omega0: float) -> Request:
        wanted = () if order == FORWARD else (SHIFTS,)
        return Request(order, wanted, float(omega0), self.precision, self.backend, self.may_fall_back)


class _Decision(NamedTuple):
    route: _Route
    prepared: passes.Pass | None = None  # where the tensors suit the backend as they are
    is_tracked: bool = False


_decisions = Memo[_Decision]()


def _route(tensors: Sequence[Tensor], activations: int, backend: str, precision: str | None) -> _Route:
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
    chosen = backends.choose(backend, precision, device, dtype, activations)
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


def _suits_backends(tensor: Tensor) -> bool:
    return tensor.dtype == torch.float32 and tensor.is_contiguous()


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
    if not len(weights) == len(biases) > 0:
        check_network(coords, targets, weights, biases, shifts)
    (*sine_weights, head), (*sine_biases, head_bias) = weights, biases
    objective = () if targets is None else (targets,)
    tensors: Any = (coords, shifts, head, head_bias, *objective, *sine_weights, *sine_biases)  # in the slots' order
    key = decision = None
    if not passes.is_transformed():
        modes = torch.is_grad_enabled(), torch.get_autocast_dtype("cuda"), len(gpu.failures)
        key = order, len(weights), len(tensors), shifts.shape, float(omega0), backend, precision, modes
        decision = _decisions.find(key, tensors)
        if decision is not None and decision.prepared is not None and not decision.is_tracked:
            return decision.prepared(tensors)[0]

    slots = Operands(coords, shifts, head, head_bias, targets, None, sine_weights, sine_biases).flat()
    if decision is None:
        check_network(coords, targets, weights, biases, shifts)
        decision = _Decision(_route(tensors, shifts.numel() * coords.shape[-2], backend, precision))
        if key is not None and passes.is_plain(tensors):
            if decision.route.backend != "reference" and all(map(_suits_backends, tensors)):
                prepared = passes.prepare_for(decision.route.request(order, omega0), slots)
                is_tracked = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)
                decision = _Decision(decision.route, prepared, is_tracked)
            _decisions.add(key, tensors, decision)
    route = decision.route
    if decision.prepared is not None:
        return derivatives.SirenPass.apply(decision.prepared, *slots)[0]
    if route.backend != "reference":
        return derivatives.apply(route.request(order, omega0), _cast(slots))[0].to(route.dtype)
    network = list(weights), list(biases), shifts, omega0
    if targets is None:
        return _by_reference(route, reference.siren, coords, *network)
    return _by_reference(route, (reference.siren_mse, reference.siren_mse_grad)[order], coords, targets, *network)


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
    route = _route(tensors, modulation.numel() * x.shape[1], backend, precision)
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
    route = _route([coords, *weights, *biases, shifts], shifts.numel() * coords.shape[-2], backend, precision)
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
