"""In the stage `kernels`: the Jacobian's normal equations, against float64."""

import functools
from collections.abc import Iterator

import torch

from mscn_fast.ops.backends.self_check import TOLERANCE, relative_error
from mscn_fast.ops.network.jacobians import normal_equations
from report.plan import Check, Result
from report.worker import Setting

# Signals, rows, points a row, width, depth and channels.
_CASES = {"odd 20x2": (2, 7, 3, 20, 2, 4), "64x6": (32, 2048, 1, 64, 6, 1), "odd 100x3": (3, 261, 1, 100, 3, 3)}


def against_float64(device: torch.device | str, name: str) -> Result:
    (signals, rows, group, width, depth, channels), generator = _CASES[name], torch.Generator().manual_seed(0)
    shapes = [(width, 3), *[(width, width)] * (depth - 1), (channels, width)]
    others = (signals, rows * group, 3), (signals, rows * group, channels), (depth, width), (signals, depth, width)
    drawn = [
        torch.randn(shape, generator=generator) / shape[-1] ** 0.5 for shape in (*shapes, *others, (signals, rows))
    ]

    def products(backend: str, dtype: torch.dtype) -> torch.Tensor:
        *weights, coords, mix, biases, shifts, wanted = (tensor.to(device, dtype) for tensor in drawn)
        slots = torch.arange(1, depth * width, 3, device=device)
        return normal_equations(coords, mix, weights, list(biases), shifts, 1.5, slots, wanted, backend)

    error = float(relative_error(products("triton", torch.float32), products("reference", torch.float64)))
    return Result(
        {"error": error, "allowed": TOLERANCE["fp32"]}, fault=None if error <= TOLERANCE["fp32"] else "it is off"
    )


def checks(setting: Setting) -> Iterator[Check]:
    for name in list(_CASES)[: 1 if setting.rehearses else None]:
        yield f"normal equations, {name}", functools.partial(against_float64, setting.device, name)
