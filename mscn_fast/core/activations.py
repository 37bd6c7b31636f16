"""The activations that a hidden layer may have. Plain PyTorch, the CPU engine and Triton all follow this table."""

import math
from collections.abc import Sequence
from typing import NamedTuple


class Function(NamedTuple):
    """In fp32, the value and three derivatives are within `error` times the largest of 1 and their own size.

    That holds for any finite input up to `reach`, with the parameter at 1. Beyond it, the error is what one rounding of
    the angle causes. NaN gives NaN.
    """

    number: int  # csrc/cpu/engine.h has the same
    formula: str
    error: float
    reach: float = math.inf
    default: float | None = None  # of the parameter p, if it has one


FUNCTIONS = {
    "sine": Function(0, "sin(u)", 3e-7, 8192),
    "cosine": Function(1, "cos(u)", 3e-7, 8192),
    "tanh": Function(2, "tanh(u)", 2e-6),
    "sigmoid": Function(3, "1 / (1 + exp(-u))", 3e-7),
    "silu": Function(4, "u sigmoid(u)", 5e-7),
    "softplus": Function(5, "log(1 + exp(p u)) / p", 3e-7, default=1.0),
    "gelu": Function(6, "u P(x < u), for a normal x", 1e-6),
    "gelu-tanh": Function(7, "GELU's approximation by tanh", 2e-6),
    "relu": Function(8, "max(u, 0)", 0.0),
    "leaky-relu": Function(9, "u if u > 0, else p u", 1e-7, default=0.01),
    "gaussian": Function(10, "exp(-p u^2)", 1e-6, default=1.0),
    "finer": Function(11, "sin(p (|u| + 1) u)", 1e-4, 2, default=1.0),
    "finer-detached": Function(12, "the same, where |u| + 1 counts as a constant", 1e-4, 2, default=1.0),
}


class Activation(NamedTuple):
    name: str
    parameter: float = 0.0

    @property
    def number(self) -> int:
        return FUNCTIONS[self.name].number


SINE = Activation("sine")
Activations = tuple[Activation, ...]  # of each hidden layer; empty where all are sines
ActivationLike = str | tuple[str, float]


def are_piecewise_linear(activations: Activations) -> bool:
    return bool(activations) and all(activation.name in ("relu", "leaky-relu") for activation in activations)


def is_usable(activation: Activation) -> bool:
    """A parameter's third power must be an ordinary fp32 number."""
    size = abs(activation.parameter)
    if FUNCTIONS[activation.name].default is None or activation.name == "leaky-relu":
        return size < 1e6
    return 1e-6 < (size if activation.name.startswith("finer") else activation.parameter) < 1e6


def _one(given: ActivationLike) -> Activation:
    name, *parameter = given if isinstance(given, tuple) else (given,)
    if name not in FUNCTIONS:
        raise ValueError(f"an activation must be one of {', '.join(FUNCTIONS)}, not {name!r}")
    if (default := FUNCTIONS[name].default) is None and any(parameter):
        raise ValueError(f"the activation {name} has no parameter")
    if not is_usable(activation := Activation(name, float((*parameter, default or 0)[0]))):
        raise ValueError(f"the parameter of {name} must be from 1e-6 to 1e6, not {activation.parameter}")
    return activation


def of_layers(given: ActivationLike | Sequence[ActivationLike], depth: int) -> Activations:
    """From one name, one pair of a name and a parameter, or one of those for each layer."""
    if given == "sine":
        return ()
    is_pair = isinstance(given, tuple) and len(given) == 2 and isinstance(given[1], int | float)
    each = tuple(map(_one, [given] * depth if isinstance(given, str) or is_pair else given))  # type: ignore[arg-type]
    if len(each) != depth:
        raise ValueError(f"{depth} hidden layers need one activation or {depth}, not {len(each)}")
    return () if all(activation == SINE for activation in each) else each
