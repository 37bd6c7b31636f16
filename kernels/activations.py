"""The activations of mscn_fast.core.activations, each as a tuple of its value and three derivatives.

The forms are those of csrc/cpu/functions.h. The compiler drops a derivative that nothing reads.
"""

import triton
import triton.language as tl

from mscn_fast.core.activations import FUNCTIONS
from mscn_fast.kernels.arithmetic import sincos
from mscn_fast.kernels.packing import pick

_SINE = tl.constexpr(FUNCTIONS["sine"].number)
_COSINE = tl.constexpr(FUNCTIONS["cosine"].number)
_TANH = tl.constexpr(FUNCTIONS["tanh"].number)
_SIGMOID = tl.constexpr(FUNCTIONS["sigmoid"].number)
_SILU = tl.constexpr(FUNCTIONS["silu"].number)
_SOFTPLUS = tl.constexpr(FUNCTIONS["softplus"].number)
_GELU = tl.constexpr(FUNCTIONS["gelu"].number)
_GELU_TANH = tl.constexpr(FUNCTIONS["gelu-tanh"].number)
_RELU = tl.constexpr(FUNCTIONS["relu"].number)
_LEAKY_RELU = tl.constexpr(FUNCTIONS["leaky-relu"].number)
_GAUSSIAN = tl.constexpr(FUNCTIONS["gaussian"].number)
_FINER = tl.constexpr(FUNCTIONS["finer"].number)
_FINER_DETACHED = tl.constexpr(FUNCTIONS["finer-detached"].number)


@triton.jit
def _within(x: tl.tensor, limit: tl.tensor) -> tl.tensor:
    return tl.clamp(x, -limit, limit, propagate_nan=tl.PropagateNan.ALL)


@triton.jit
def _sigmoid(u: tl.tensor) -> tl.tuple:
    """No derivative subtracts from the value, so each keeps its digits where that saturates."""
    decay = tl.exp(-tl.abs(u))
    high = 1.0 / (1.0 + decay)
    low = decay * high
    slope = low * high
    return tl.where(u < 0, low, high), slope, slope * tl.where(u < 0, high - low, low - high), slope * (1 - 6 * slope)


@triton.jit
def _composed(g: tl.tuple, v1: tl.tensor, v2: tl.tensor, v3: tl.tensor) -> tl.tuple:
    """Of g(v(u)), from g's derivatives and v's."""
    return g[0], g[1] * v1, g[2] * v1 * v1 + g[1] * v2, (g[3] * v1 * v1 + 3.0 * g[2] * v2) * v1 + g[1] * v3


@triton.jit
def _gated(u: tl.tensor, g: tl.tuple) -> tl.tuple:
    """Of u g(u)."""
    return u * g[0], g[0] + u * g[1], 2.0 * g[1] + u * g[2], 3.0 * g[2] + u * g[3]


@triton.jit
def _sine(angle: tl.tensor, NET: tl.constexpr) -> tl.tuple:
    sine, cosine = sincos(angle, NET)
    return sine, cosine, -sine, -cosine


@triton.jit
def _tanh(u: tl.tensor) -> tl.tuple:
    """Near zero a series keeps the digits that a difference would lose."""
    x, near = _within(u, 50.0), _within(u, 0.25)
    high, quarter, _, _ = _sigmoid(2.0 * x)
    z, slope = near * near, 4.0 * quarter
    series = near + near * z * (((z * (62 / 2835) - 17 / 315) * z + 2 / 15) * z - 1 / 3)
    value = tl.where(tl.abs(u) < 0.25, series, 2.0 * high - 1.0)
    return value, slope, -2.0 * value * slope, slope * (4.0 - 6.0 * slope)


@triton.jit
def _softplus(u: tl.tensor, p: tl.tensor) -> tl.tuple:
    """log(1 + e) = 2 atanh(e / (2 + e)), by its series."""
    gate, slope, bend, _ = _sigmoid(p * u)
    decay = tl.exp(-tl.abs(p * u))
    z = decay / (decay + 2.0)
    w = z * z
    series = (((((w * (1 / 13) + 1 / 11) * w + 1 / 9) * w + 1 / 7) * w + 1 / 5) * w + 1 / 3) * w + 1.0
    return tl.where(u < 0, 0.0, u) + z * series * (2.0 / p), gate, slope * p, bend * (p * p)


@triton.jit
def _gelu(u: tl.tensor) -> tl.tuple:
    """The normal distribution's tail is by formula 26.2.17 of Abramowitz and Stegun."""
    x = _within(u, 15.0)
    density, t = 0.39894228 * tl.exp(-0.5 * x * x), 1.0 / (1.0 + 0.2316419 * tl.abs(x))
    tail = density * t * ((((t * 1.330274429 - 1.821255978) * t + 1.781477937) * t - 0.356563782) * t + 0.319381530)
    share = tl.where(x < 0, tail, 1.0 - tail)
    return u * share, share + x * density, density * (2.0 - x * x), density * x * (x * x - 4.0)


@triton.jit
def _gelu_tanh(u: tl.tensor) -> tl.tuple:
    LINEAR: tl.constexpr = 1.59576912
    CUBIC: tl.constexpr = 0.044715 * LINEAR
    x = _within(u, 15.0)
    gate = _sigmoid(x * (LINEAR + CUBIC * x * x))
    return _gated(u, _composed(gate, LINEAR + 3 * CUBIC * x * x, 6 * CUBIC * x, 6 * CUBIC))


@triton.jit
def _derivatives(u: tl.tensor, p: tl.tensor, NUMBER: tl.constexpr, NET: tl.constexpr) -> tl.tuple:
    zeros = tl.zeros_like(u)
    if NUMBER == _SINE:
        found = _sine(u, NET)
    elif NUMBER == _COSINE:
        sine, cosine = sincos(u, NET)
        found = cosine, -sine, -cosine, sine
    elif NUMBER == _TANH:
        found = _tanh(u)
    elif NUMBER == _SIGMOID:
        found = _sigmoid(u)
    elif NUMBER == _SILU:
        found = _gated(u, _sigmoid(u))
    elif NUMBER == _SOFTPLUS:
        found = _softplus(u, p)
    elif NUMBER == _GELU:
        found = _gelu(u)
    elif NUMBER == _GELU_TANH:
        found = _gelu_tanh(u)
    elif NUMBER == _RELU:
        found = tl.where(u < 0, 0.0, u), tl.where(u <= 0, 0.0, 1.0), zeros, zeros
    elif NUMBER == _LEAKY_RELU:
        slope = tl.where(u > 0, 1.0, p)
        found = u * slope, slope, zeros, zeros
    elif NUMBER == _GAUSSIAN:
        x = _within(u, 11.0 / tl.sqrt(p))
        value = tl.exp(-p * x * x)
        found = _composed((value, value, value, value), -2.0 * p * x, -2.0 * p, 0.0)
    elif NUMBER == _FINER:
        period, bend = p * (tl.abs(u) + 1.0), tl.where(u > 0, 2.0 * p, tl.where(u < 0, -2.0 * p, 0.0))
        found = _composed(_sine(period * u, NET), period + p * tl.abs(u), bend, 0.0)
    else:
        tl.static_assert(NUMBER == _FINER_DETACHED)
        period = p * (tl.abs(u) + 1.0)
        found = _composed(_sine(period * u, NET), period, 0.0, 0.0)
    return found


@triton.jit
def activate(u: tl.tensor, layer: tl.tensor, parameters: tl.tuple, NET: tl.constexpr) -> tl.tuple:
    """Only the functions that the network has are compiled, and a layer runs only its own."""
    p = 0.0 if parameters is None else tl.cast(pick(parameters, layer), tl.float32)
    if len(NET.functions) == 1:
        f, f1, f2, f3 = _derivatives(u, p, NET.functions[0], NET)
    else:
        f, f1, f2, f3 = u, u, u, u
        chosen = pick(NET.activations, layer)
        for index in tl.static_range(len(NET.functions)):
            if chosen == NET.functions[index]:
                f, f1, f2, f3 = _derivatives(u, p, NET.functions[index], NET)
    return f, f1, f2, f3
