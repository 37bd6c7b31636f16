"""The operators in plain PyTorch, in any float dtype: the oracle of every kernel and the baseline of every benchmark.

`matmul_dtype` lowers the precision of the wide products alone, as the kernels do.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from mscn_fast.core import internals
from mscn_fast.core.activations import SINE, Activations
from mscn_fast.ops.network.activations import activate

NARROW = 16  # a first layer with fewer inputs reads coordinates, which half precision cannot resolve


def _linear(x: Tensor, weight: Tensor, bias: Tensor, matmul_dtype: torch.dtype | None = None) -> Tensor:
    if matmul_dtype is not None:
        return (x.to(matmul_dtype) @ weight.to(matmul_dtype).mT).to(x.dtype) + bias.unsqueeze(-2)
    if weight.ndim == 2 and bias.ndim == 1:
        return torch.nn.functional.linear(x, weight, bias)
    return x @ weight.mT + bias.unsqueeze(-2)


def gated_siren_layer(
    x: Tensor,
    weight: Tensor,
    bias: Tensor,
    modulation: Tensor,
    gate: Tensor,
    omega0: float,
    matmul_dtype: torch.dtype | None = None,
    scales: Tensor | None = None,
) -> Tensor:
    product = _linear(x, weight, bias, matmul_dtype if x.shape[-1] >= NARROW else None)
    product = product if scales is None else product * scales.unsqueeze(1)
    return torch.sin(omega0 * (product + (gate * modulation).unsqueeze(1)))


def sine_layers(
    coords: Tensor,
    weights: Sequence[Tensor],
    biases: Sequence[Tensor],
    shifts: Tensor,
    omega0: float,
    matmul_dtype: torch.dtype | None = None,
    scales: Tensor | None = None,
    activations: Activations = (),
) -> Tensor:
    h = coords
    for layer, shift in enumerate(shifts.unbind(1)):
        dtype = matmul_dtype if layer > 0 or coords.shape[-1] >= NARROW else None
        product = _linear(h, weights[layer], biases[layer], dtype)
        product = product if scales is None else product * scales[:, layer, None]
        h = activate(activations[layer] if activations else SINE, omega0 * (product + shift.unsqueeze(1)))
    return h


def siren(
    coords: Tensor,
    weights: Sequence[Tensor],
    biases: Sequence[Tensor],
    shifts: Tensor,
    omega0: float,
    matmul_dtype: torch.dtype | None = None,
    scales: Tensor | None = None,
    activations: Activations = (),
) -> Tensor:
    last = sine_layers(coords, weights, biases, shifts, omega0, matmul_dtype, scales, activations)
    return _linear(last, weights[-1], biases[-1])


def siren_mse(
    coords: Tensor,
    targets: Tensor,
    weights: Sequence[Tensor],
    biases: Sequence[Tensor],
    shifts: Tensor,
    omega0: float,
    matmul_dtype: torch.dtype | None = None,
    scales: Tensor | None = None,
    activations: Activations = (),
) -> Tensor:
    outputs = siren(coords, weights, biases, shifts, omega0, matmul_dtype, scales, activations)
    return (outputs - targets).square().mean((1, 2))


def siren_mse_grad(
    coords: Tensor,
    targets: Tensor,
    weights: Sequence[Tensor],
    biases: Sequence[Tensor],
    shifts: Tensor,
    omega0: float,
    matmul_dtype: torch.dtype | None = None,
    scales: Tensor | None = None,
    activations: Activations = (),
) -> Tensor:
    def total(at: Tensor) -> Tensor:
        return siren_mse(coords, targets, weights, biases, at, omega0, matmul_dtype, scales, activations).sum()

    # Only torch.func can differentiate under a compiler, another transform or inference mode,
    # but autograd is the faster of the two.
    if torch.compiler.is_compiling() or internals.are_transforms_active():
        gradient: Tensor = torch.func.grad(total)(shifts)
        return gradient
    inputs = (coords, targets, shifts, *weights, *biases, *([] if scales is None else [scales]))
    if torch.is_inference_mode_enabled() or any(tensor.is_inference() for tensor in inputs):
        coords, targets, shifts, *layers = (_outside_inference(tensor) for tensor in inputs)
        scales = None if scales is None else layers.pop()
        weights, biases = layers[: len(weights)], layers[len(weights) :]
    tracked = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in inputs)
    with torch.inference_mode(False), torch.enable_grad():
        at = shifts.view_as(shifts) if shifts.requires_grad else shifts.detach().requires_grad_()
        return torch.autograd.grad(total(at), at, create_graph=tracked)[0]


def _outside_inference(tensor: Tensor) -> Tensor:
    with torch.inference_mode(False):
        return tensor.clone() if tensor.is_inference() else tensor
