"""The codec's border filter in the CPU engine. docs/formats.md specifies it."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mscn_fast import _cpu
from mscn_fast.core.arrays import Either, as_type, library_of
from mscn_fast.ops.backends import cpu

Array = NDArray[Any]


def halo_of(blocks: int, patch: int) -> int:
    """The patches on each side that an output depends on."""
    return math.ceil((12 + 8 * blocks) / patch)


def hints_for(hints: Either, steps: Either, activity: Either) -> Either:
    """From step sizes [B] and non-zero symbols a patch [B, rows, columns]."""
    log2 = library_of(steps).log2
    by_step = (log2(steps.reshape(-1, 1, 1, 1)) + 3) / 2 * hints[0]
    return by_step + (log2(as_type(activity, "float32")[..., None] + 1) / 2 - 2) * hints[1]


class EngineFilter:
    def __init__(self, named: Mapping[str, Array], blocks: int) -> None:
        own = {name: np.ascontiguousarray(array, np.float32) for name, array in named.items()}
        coarse = {f"coarse.{block}.{half}": 3 for block in range(blocks) for half in range(2)}
        sizes = {"entry": 6, "fine.0": 3, "fine.1": 3, "down": 2, **coarse, "up": 1, "exit": 3}
        kernels = [own[f"{name}.weight"].reshape(len(own[f"{name}.bias"]), n, n, -1) for name, n in sizes.items()]
        kernels[0] = kernels[0] - kernels[0].mean((1, 2), keepdims=True)
        self._kernels = [np.ascontiguousarray(kernel.transpose(1, 2, 3, 0)) for kernel in kernels]
        self._biases, self._place, self._hints = [own[f"{name}.bias"] for name in sizes], own["place"], own["hints"]

    def __call__(self, pixels: Array, steps: Array, activity: Array, dtype: str = "float32") -> Array:
        """pixels [B, H, W, C] of whole patches. With the `dtype` uint8, the result is 8-bit levels."""
        hints, result = hints_for(self._hints, steps, activity), np.empty(pixels.shape, dtype)
        hints, steps, pixels = map(np.ascontiguousarray, (hints, steps, pixels))
        _cpu.filter(cpu.build(), self._kernels, self._biases, self._place, hints, steps, pixels, result, cpu.threads())
        return result
