"""Launch configurations, and the choice among them."""

import functools
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
import triton
from torch import Tensor

AUTOTUNE_VARIABLE = "MSCN_AUTOTUNE"
_FUSED = {"enable_fp_fusion": True}  # the sine's polynomials are chains of multiply-adds
_REGISTERS = 255  # left to itself, ptxas sometimes stops at 128 and spills
Grid = Callable[[Mapping[str, int]], tuple[int]]


class Choice(NamedTuple):
    blocks: tuple[tuple[str, int], ...]
    warps: int
    stages: int
    shared_bytes: int  # an estimate; the autotuner also drops whatever turns out not to fit

    def config(self) -> triton.Config:
        return triton.Config(dict(self.blocks), num_warps=self.warps, num_stages=self.stages, maxnreg=_REGISTERS)

    def options(self) -> dict[str, int]:
        return dict(self.blocks) | {"num_warps": self.warps, "num_stages": self.stages, "maxnreg": _REGISTERS} | _FUSED


class Device(NamedTuple):
    processors: int
    shared_bytes: int


@functools.cache
def describe(device: torch.device) -> Device:
    if device.type != "cuda":
        return Device(3, 99 << 10)  # the interpreter: few programs, so that each takes several jobs
    properties = triton.runtime.driver.active.utils.get_device_properties(device.index)
    return Device(properties["multiprocessor_count"], properties["max_shared_mem"])


def padded(size: int) -> int:
    return max(16, int(triton.next_power_of_2(size)))


def network_choices(width: int, order: int, precision: str) -> list[Choice]:
    """The default comes first. docs/gpu.md has the register counts that decided it."""
    tile = 64 if order == 0 and width > 32 else 16 if order == 2 and width > (32 if precision == "bf16" else 64) else 32
    shapes = [(tile, 8), (2 * tile, 8), (max(16, tile // 2), 4)]
    return [Choice((("TILE", t),), w, 2, 16 * t * width) for t, w in dict.fromkeys(shapes)]


def layer_choices(rows: int, columns: int, inner: int, products: int, precision: str) -> list[Choice]:
    """For [rows, inner] @ [inner, columns], `products` times over. The default comes first."""
    exact = precision in ("fp32", "tf32x3")
    shapes = [(64, 64, 16, 8, 2), (64, 64, 16, 4, 2), (128, 64, 16, 8, 2)] if exact else [
        (128 if products == 1 else 64, 64, 32, 8, 3), (64, 64, 32, 4, 3), (128, 128, 32, 8, 3), (128, 64, 64, 8, 4),
    ]  # fmt: skip
    choices = []
    for m, n, k, warps, stages in shapes:
        m, n, k = min(m, padded(rows)), min(n, padded(columns)), min(k, padded(inner))
        blocks = ("BLOCK_M", m), ("BLOCK_N", n), ("BLOCK_K", k)
        choices.append(Choice(blocks, warps, stages, 4 * (m + n) * k * stages * min(products, 2)))
    return list(dict.fromkeys(choices))


def fitting(choices: Sequence[Choice], device: Device) -> tuple[Choice, ...]:
    fit = tuple(choice for choice in choices if choice.shared_bytes <= device.shared_bytes)
    return fit or (min(choices, key=lambda choice: choice.shared_bytes),)


def may_tune(device: torch.device) -> bool:
    """Tuning times each choice and waits for the device, once a shape. Timing would make a run's bits vary."""
    wanted = device.type == "cuda" and os.environ.get(AUTOTUNE_VARIABLE) != "0"
    return wanted and not torch.are_deterministic_algorithms_enabled()


@functools.cache
def tuner(kernel: Any, choices: tuple[Choice, ...], key: tuple[Any, ...]) -> Any:
    sums = [name for name in kernel.arg_names if name.endswith("_sums")]
    return triton.autotune([choice.config() for choice in choices], key=[], restore_value=sums)(kernel)


def launch(kernel: Any, grid: Grid, choices: Sequence[Choice], work: int, **arguments: Any) -> None:
    """Calls of one signature whose `work` is within a factor of 16 share a tuning."""
    device = next(value.device for value in arguments.values() if isinstance(value, Tensor))
    choices = fitting(choices, describe(device))
    if len(choices) > 1 and may_tune(device):
        key = tuple(value if name.isupper() else value is None for name, value in arguments.items())
        tuned = tuner(kernel, choices, (device, work.bit_length() // 4, *key))
        if tuned.cache or not (device.type == "cuda" and torch.cuda.is_current_stream_capturing()):
            tuned[grid](**arguments, **_FUSED)
            return
    kernel[grid](**arguments, **choices[0].options())
