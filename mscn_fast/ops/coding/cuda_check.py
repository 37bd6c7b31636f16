"""Compares the CUDA coding kernels with their CPU twins, before a model first uses them on a device."""

import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from mscn_fast.errors import FormatError, MscnWarning
from mscn_fast.ops.backends import gpu
from mscn_fast.ops.coding import operators as coding

_CPU = torch.device("cpu")


def _random(*shape: int) -> Tensor:
    return torch.randn(shape, generator=torch.Generator().manual_seed(0), dtype=torch.float32, device=_CPU)


def static_results(device: torch.device, items: int = 70) -> list[Tensor]:
    """What the paper's quantiser and its statistics give for a fixed input."""
    values = _random(items, 45).to(device)
    scale = values.new_zeros(45), values.new_ones(45), 3.5, 4
    symbols = coding.quantise_uniform(values, *scale)
    frequencies = torch.tensor([[1024, 3072] * 8], dtype=torch.int32, device=_CPU)
    costs = coding.estimate_static(symbols, frequencies)
    return [symbols, coding.dequantise_uniform(symbols, *scale), coding.histogram(symbols), costs]


def context_results(device: torch.device, tables: coding.Tables, grid: Sequence[int] = (2, 4, 3)) -> list[Tensor]:
    """What the context quantiser gives for a fixed input of so many items, rows and columns."""
    (items, rows, columns), codes = grid, tables["filters"].shape[1]
    targets = (_random(*grid, codes) * torch.logspace(1, -1, codes, dtype=torch.float32, device=_CPU)).to(device)
    steps, scales = targets.new_full((items,), 34000, dtype=torch.int32), targets.new_full((items,), 256.0)
    moved = {name: table.to(device) for name, table in tables.items()}
    record = coding.Decisions.empty(targets)
    tilts, search = [16 * (item % 2) for item in range(items)], coding.Search(128, 20, 3, 3)
    tuning = coding.Tuning(steps.new_tensor(tilts), (16 * _random(*grid)).short().to(device))
    grids, costs = coding.quantise_context(moved, targets, steps, scales, search, record, tuning)
    [streams] = coding.write_context(moved, [(record, costs << 16, 2)])  # as if they were long enough for two lanes
    [read] = coding.read_context(moved, [coding.Stored(streams, [34000] * items, rows, columns, tilts)])
    written = torch.tensor(list(b"".join(streams)), device=_CPU)
    results = [*grids, costs, coding.replay_context(moved, *grids[:3])[1], written, *read]
    return [result for result in results if result is not None]


def are_equal(results: list[Tensor], expected: list[Tensor]) -> bool:
    return all(torch.equal(ours.cpu(), theirs) for ours, theirs in zip(results, expected, strict=True))


def coding_device(device: torch.device, tables: coding.Tables | None = None) -> torch.device:
    """Where codes that were adapted on `device` are quantised: there if its kernels work, and otherwise on the CPU.

    With `tables` the context quantiser is checked, and without them the paper's.
    """
    if device.type != "cuda" or coding.why_not_on(device):
        return _CPU
    if not gpu.checks_first_use(device):
        return device
    results: Any = static_results if tables is None else lambda where: context_results(where, tables)
    try:
        fault = None if are_equal(results(device), results(_CPU)) else "they differ from their CPU twins"
    except (RuntimeError, FormatError) as error:
        fault = str(error)
    if fault is None:
        return device
    coding.failures[device] = reason = f"the CUDA coding kernels failed their first-use check on {device}: {fault}"
    warnings.warn(f"{reason}; the CPU quantises in their place", MscnWarning, stacklevel=2)
    return _CPU
