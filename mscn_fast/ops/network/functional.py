"""The public operators.

Each takes `backend` ("auto", "reference", "cpu" or "triton") and `precision` ("fp32" or "bf16"; on
GPUs also "tf32" or "fp16"), the type of the matrix products' factors. Sums and sines are always
fp32. Without `precision`, autocast decides, and outside autocast it is fp32.

Kernels give two derivatives. `auto` takes any further ones, and forward mode, through plain PyTorch.
"""

import contextlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mscn_fast.core.activations import ActivationLike, Activations, of_layers
from mscn_fast.core.operands import FORWARD, GRADIENT, MOST_JET_AXES, Operands, jet_entries, unflatten
from mscn_fast.errors import BackendError
from mscn_fast.ops.backends import choice, cpu, gpu
from mscn_fast.ops.network import derivatives, formulas, passes, reference
from mscn_fast.ops.network.checks import check_layer, check_network
from mscn_fast.ops.network.memo import Memo
from mscn_fast.ops.network.routing import Route, cast, find_route


class _Decision(NamedTuple):
    route: Route
    prepared: passes.Pass | None = None  # where the tensors suit the backend as they are
    is_tracked: bool = False


_decisions = Memo[_Decision]()


def _by_reference(route: Route, function: Any, scales: Tensor | None, *arguments: Any, **more: Any) -> Tensor:
    with torch.autocast(route.autocast, enabled=False) if route.autocast else contextlib.nullcontext():
        return function(*cast([*arguments, choice.MATMUL_DTYPES[route.precision], scales], route.dtype), **more)


def _fused(
    route: Route, order: int, omega0: float, slots: Sequence[Tensor | None], activations: Activations = ()
) -> Tensor:
    operands = unflatten(cast(slots))
    if operands.scales is not None:  # a caller's scales cover the biases, and the backends' do not
        biases = torch.stack(torch.broadcast_tensors(*operands.biases), -2)
        zeros = [biases.new_zeros(biases.shape[-1])] * len(operands.biases)
        operands = operands._replace(shifts=torch.addcmul(operands.shifts, operands.scales, biases), biases=zeros)
    return derivatives.apply(route.request(order, omega0, activations), operands.flat())[0].to(route.dtype)


def _suits_backends(tensor: Tensor) -> bool:
    return tensor.dtype == torch.float32 and tensor.is_contiguous()


def _network_pass(
    order: int,
    coords: Tensor,
    targets: Tensor | None,
    weights: Sequence[Tensor],
    biases: Sequence[Tensor],
    shifts: Tensor,
    scales: Tensor | None,
    omega0: float,
    activation: Any,
    backend: str,
    precision: str | None,
) -> Tensor:
    if not len(weights) == len(biases) > 0:
        check_network(coords, targets, weights, biases, shifts)
    (*sine_weights, head), (*sine_biases, head_bias) = weights, biases
    objective = () if targets is None else (targets,)
    tensors: Any = (coords, shifts, head, head_bias, *objective, *sine_weights, *sine_biases)  # in the slots' order
    key = decision = None
    each = of_layers(activation, len(sine_weights))
    if scales is None and not passes.is_transformed():
        modes = torch.is_grad_enabled(), torch.get_autocast_dtype("cuda"), len(gpu.failures)
        key = order, len(weights), len(tensors), shifts.shape, float(omega0), each, backend, precision, modes
        decision = _decisions.find(key, tensors)
        if decision is not None and decision.prepared is not None and not decision.is_tracked:
            return decision.prepared(tensors)[0]

    slots = Operands(coords, shifts, scales, head, head_bias, targets, None, sine_weights, sine_biases).flat()
    if decision is None:
        check_network(coords, targets, weights, biases, shifts, scales)
        decision = _Decision(find_route(slots, order, backend, precision))
        if key is not None and passes.is_plain(tensors):
            if decision.route.backend != "reference" and all(map(_suits_backends, tensors)):
                prepared = passes.prepare_for(decision.route.request(order, omega0, each), slots)
                is_tracked = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)
                decision = _Decision(decision.route, prepared, is_tracked)
            _decisions.add(key, tensors, decision)
    route = decision.route
    if decision.prepared is not None:
        return derivatives.SirenPass.apply(decision.prepared, cpu.NOTHING_KEPT, None, *slots)[0]
    if route.backend != "reference":
        return _fused(route, order, omega0, slots, each)
    network = list(weights), list(biases), shifts, omega0
    if targets is None:
        return _by_reference(route, reference.siren, scales, coords, *network, activations=each)
    function = reference.siren_mse if order == FORWARD else reference.siren_mse_grad
    return _by_reference(route, function, scales, coords, targets, *network, activations=each)


def gated_siren_layer(
    x: Tensor,
    weight: Tensor,
    bias: Tensor,
    modulation: Tensor,
    gate: Tensor,
    omega0: float,
    *,
    scales: Tensor | None = None,
    backend: str = "auto",
    precision: str | None = None,
) -> Tensor:
    """sin(omega0 * (scale * (x @ weight.T + bias) + gate * modulation)), of shape [B, N, O].

    Args:
        x: [B, N, I].
        weight: [O, I].
        bias: [O].
        modulation: [B, O].
        gate: [O] or [B, O].
        scales: [B, O]; by default 1.
        omega0, backend, precision: As for `siren`.

    Raises:
        ValueError, TypeError, BackendError: As for `siren`.
    """
    tensors = [x, weight, bias, modulation, gate]
    check_layer(x, weight, bias, modulation, gate, scales)
    route = find_route([*tensors, scales], FORWARD, backend, precision)
    if route.backend == "reference":
        return _by_reference(route, reference.gated_siren_layer, scales, *tensors, omega0)
    shifts = torch.mul(*cast([gate, modulation]))[:, None]
    scales = None if scales is None else scales[:, None]
    return _fused(route, FORWARD, omega0, Operands(x, shifts, scales, None, None, None, None, [weight], [bias]).flat())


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
    slots = Operands(coords, shifts, None, None, None, None, None, weights, biases).flat()
    route = find_route(slots, FORWARD, backend, precision)
    if route.backend == "reference":
        return _by_reference(route, reference.sine_layers, None, coords, list(weights), list(biases), shifts, omega0)
    return _fused(route, FORWARD, omega0, slots)


def siren(
    coords: Tensor,
    weights: Sequence[Tensor],
    biases: Sequence[Tensor],
    shifts: Tensor,
    omega0: float,
    *,
    scales: Tensor | None = None,
    activation: ActivationLike | Sequence[ActivationLike] = "sine",
    backend: str = "auto",
    precision: str | None = None,
) -> Tensor:
    """A SIREN's outputs [B, N, C], for B signals at N points. It has L sine layers of width W, and a linear one.

    Args:
        coords: [N, D], or [B, N, D] to give each signal its own.
        weights: The L + 1 matrices, shaped as in `torch.nn.Linear`. A leading axis B gives each signal its own.
        biases: The L + 1 vectors, likewise.
        shifts: [B, L, W], already gated.
        omega0: A layer computes sin(omega0 * (scale * (x @ weight.T + bias) + shift)).
        scales: [B, L, W], for FiLM; by default 1.
        activation: What stands in the place of the sine: a name such as "tanh", a pair such as ("softplus", 100), or
            a list with one of those for each layer. docs/api.md lists them.
        backend: "auto", "reference", "cpu" or "triton".
        precision: Of the products' factors: "fp32" or "bf16", and on GPUs also "tf32" or "fp16". By default
            autocast decides.

    Raises:
        ValueError: The shapes or devices do not agree, or a name is unknown.
        TypeError: A tensor is not floating-point.
        BackendError: The backend that was named cannot serve the call.
    """
    return _network_pass(FORWARD, coords, None, weights, biases, shifts, scales, omega0, activation, backend, precision)


def siren_mse(
    coords: Tensor,
    targets: Tensor,
    weights: Sequence[Tensor],
    biases: Sequence[Tensor],
    shifts: Tensor,
    omega0: float,
    *,
    scales: Tensor | None = None,
    activation: ActivationLike | Sequence[ActivationLike] = "sine",
    backend: str = "auto",
    precision: str | None = None,
) -> Tensor:
    """Each signal's mean squared error [B], without storing the network's outputs.

    Args:
        targets: [B, N, C].
        coords, weights, biases, shifts, omega0, scales, activation, backend, precision: As for `siren`.

    Raises:
        ValueError, TypeError, BackendError: As for `siren`.
    """
    return _network_pass(
        FORWARD, coords, targets, weights, biases, shifts, scales, omega0, activation, backend, precision
    )


def siren_mse_grad(
    coords: Tensor,
    targets: Tensor,
    weights: Sequence[Tensor],
    biases: Sequence[Tensor],
    shifts: Tensor,
    omega0: float,
    *,
    scales: Tensor | None = None,
    activation: ActivationLike | Sequence[ActivationLike] = "sine",
    backend: str = "auto",
    precision: str | None = None,
) -> Tensor:
    """The gradient [B, L, W] of `siren_mse` by the shifts, itself differentiable.

    Args:
        targets: [B, N, C].
        coords, weights, biases, shifts, omega0, scales, activation, backend, precision: As for `siren`.

    Raises:
        ValueError, TypeError, BackendError: As for `siren`.
    """
    return _network_pass(
        GRADIENT, coords, targets, weights, biases, shifts, scales, omega0, activation, backend, precision
    )


def siren_derivatives(
    coords: Tensor,
    weights: Sequence[Tensor],
    biases: Sequence[Tensor],
    shifts: Tensor,
    omega0: float,
    *,
    activation: ActivationLike | Sequence[ActivationLike] = "sine",
    backend: str = "auto",
    precision: str | None = None,
) -> tuple[Tensor, Tensor, Tensor]:
    """`siren`'s outputs [B, N, C], their slopes [B, N, C, D] and their Hessians [B, N, C, D, D] by the coordinates.

    All three are differentiable by every tensor. The kernels take up to four coordinates.

    Args:
        coords, weights, biases, shifts, omega0, activation, backend, precision: As for `siren`.

    Raises:
        ValueError, TypeError, BackendError: As for `siren`.
    """
    check_network(coords, None, weights, biases, shifts)
    axes, each = coords.shape[-1], of_layers(activation, len(weights) - 1)
    slots = Operands(coords, shifts, None, weights[-1], biases[-1], None, None, weights[:-1], biases[:-1]).flat()
    route = find_route(slots, GRADIENT, backend, precision)  # like a gradient, a jet has one fused derivative
    if axes > MOST_JET_AXES and backend not in ("auto", "reference"):
        raise BackendError(f"the {backend} backend takes up to {MOST_JET_AXES} coordinates for a Hessian, not {axes}")
    request = route.request(FORWARD, omega0, each)._replace(is_jet=True)
    if route.backend == "reference" or axes > MOST_JET_AXES:
        jet: Any = formulas.evaluate(request, cast(slots, route.dtype), [])[0]
    else:
        jet = derivatives.apply(request, cast(slots))[0].to(route.dtype)
    outputs, slopes, hessians = jet.unflatten(2, (weights[-1].shape[-2], jet_entries(axes))).split(
        [1, axes, axes**2], -1
    )
    return outputs.squeeze(-1), slopes, hessians.unflatten(-1, (axes, axes))
