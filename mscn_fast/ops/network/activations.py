"""The activations of mscn_fast.core.activations in plain PyTorch: torch's own functions, and their derivatives."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional

from mscn_fast.core.activations import Activation

Derivatives = tuple[Tensor, Tensor, Tensor]  # the first three
_LINEAR, _CUBIC = math.sqrt(8 / math.pi), 0.044715 * math.sqrt(8 / math.pi)


def _composed(outer: Derivatives, v1: Tensor | float, v2: Tensor | float = 0.0, v3: float = 0.0) -> Derivatives:
    """Of g(v(u)), from g's and v's."""
    g1, g2, g3 = outer
    return g1 * v1, g2 * v1**2 + g1 * v2, g3 * v1**3 + 3 * g2 * v1 * v2 + g1 * v3


def _gated(u: Tensor, gate: Tensor, inner: Derivatives) -> Derivatives:
    """Of u gate(u)."""
    return gate + u * inner[0], 2 * inner[0] + u * inner[1], 3 * inner[1] + u * inner[2]


def _sine(u: Tensor, p: float = 0.0) -> Derivatives:
    return (cosine := u.cos()), -u.sin(), -cosine


def _sigmoid(u: Tensor, p: float = 0.0) -> Derivatives:
    high, low = u.sigmoid(), (-u).sigmoid()
    return (slope := high * low), slope * (low - high), slope * (1 - 6 * slope)


def _tanh(u: Tensor, p: float) -> Derivatives:
    slope, bend, twist = _sigmoid(2 * u)
    return 4 * slope, 8 * bend, 16 * twist


def _softplus(u: Tensor, p: float) -> Derivatives:
    slope, bend, _ = _sigmoid(p * u)
    return (p * u).sigmoid(), p * slope, p * p * bend


def _gelu(u: Tensor, p: float) -> Derivatives:
    x = u.clamp(-40, 40)
    density = (-x * x / 2).exp() / math.sqrt(2 * math.pi)
    return _gated(x, torch.special.ndtr(x), (density, -x * density, (x * x - 1) * density))


def _gelu_tanh(u: Tensor, p: float) -> Derivatives:
    x = u.clamp(-40, 40)
    inner = x * (_LINEAR + _CUBIC * x * x)
    return _gated(
        x, inner.sigmoid(), _composed(_sigmoid(inner), _LINEAR + 3 * _CUBIC * x * x, 6 * _CUBIC * x, 6 * _CUBIC)
    )


def _leaky_relu(u: Tensor, p: float) -> Derivatives:
    return torch.full_like(u, p).masked_fill(u > 0, 1), torch.zeros_like(u), torch.zeros_like(u)


def _gaussian(u: Tensor, p: float) -> Derivatives:
    x = u.clamp(-30 / math.sqrt(p), 30 / math.sqrt(p))
    return _composed(((-p * x * x).exp(),) * 3, -2 * p * x, -2 * p)


def _finer(u: Tensor, p: float) -> Derivatives:
    return _composed(_sine(p * (u.abs() + 1) * u), p * (2 * u.abs() + 1), 2 * p * u.sign())


def _finer_detached(u: Tensor, p: float) -> Derivatives:
    return _composed(_sine((period := p * (u.detach().abs() + 1)) * u), period)


_TABLE: dict[str, tuple[Callable[[Tensor, float], Tensor], Callable[[Tensor, float], Derivatives]]] = {
    "sine": (lambda u, p: torch.sin(u), _sine),
    "cosine": (lambda u, p: u.cos(), lambda u, p: (-u.sin(), -u.cos(), u.sin())),
    "tanh": (lambda u, p: u.tanh(), _tanh),
    "sigmoid": (lambda u, p: u.sigmoid(), _sigmoid),
    "silu": (lambda u, p: functional.silu(u), lambda u, p: _gated(u, u.sigmoid(), _sigmoid(u))),
    "softplus": (functional.softplus, _softplus),
    "gelu": (lambda u, p: functional.gelu(u), _gelu),
    "gelu-tanh": (lambda u, p: functional.gelu(u, approximate="tanh"), _gelu_tanh),
    "relu": (lambda u, p: u.relu(), _leaky_relu),
    "leaky-relu": (functional.leaky_relu, _leaky_relu),
    "gaussian": (lambda u, p: (-p * u * u).exp(), _gaussian),
    "finer": (lambda u, p: (p * (u.abs() + 1) * u).sin(), _finer),
    "finer-detached": (lambda u, p: (p * (u.detach().abs() + 1) * u).sin(), _finer_detached),
}


def activate(activation: Activation, u: Tensor) -> Tensor:
    return _TABLE[activation.name][0](u, activation.parameter)


def derivatives_of(activation: Activation, u: Tensor) -> Derivatives:
    return _TABLE[activation.name][1](u, activation.parameter)
