"""Batched quantisation, statistics and entropy coding, on the tensors' own device.

What a decoder calls also takes NumPy's arrays, and then gives those.
The CUDA kernels give the same symbols, counts and costs as their CPU twins. Costs are in 1/65536
of a bit. The paper's quantiser has its streams written and read on the CPU.
"""

import importlib
import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mscn_fast import _coding
from mscn_fast.core.arrays import Either, beside, is_on_gpu, library_of, new_empty
from mscn_fast.core.lazy import Tensor, torch
from mscn_fast.errors import BackendError, FormatError
from mscn_fast.ops.backends import cpu, hardware
from mscn_fast.ops.coding import lanes

COST_UNIT = 1 << 16
SLOTS = 1 << 15
Tables = Mapping[str, Tensor]

failures: "dict[torch.device, str]" = {}  # devices whose kernels did not match their CPU twins


class Search(NamedTuple):
    """How hard the context quantiser looks; see csrc/coding/search.h."""

    rounding: int
    price: int
    modes: int = 1
    second_thoughts: int = 0


class Grids(NamedTuple):
    """Quantised grids of patches."""

    steps: Tensor  # [B] int32: step-size indices
    symbols: Tensor  # [B, rows, columns, K] int16
    modes: Tensor  # [B, rows, columns] uint8
    values: Tensor  # like symbols, int32: the dequantised codes, in sixteenths of a step
    tilts: Tensor | None = None  # [B] int32: 0 for a grid with one step size throughout
    levels: Tensor | None = None  # like modes: each patch's step size

    @classmethod
    def empty(cls, steps: Tensor, rows: int, columns: int, codes: int, tilts: Tensor | None = None) -> "Grids":
        shape = (len(steps), rows, columns, codes)
        symbols, values = (new_empty(steps, shape, dtype) for dtype in ("int16", "int32"))
        levels = None if tilts is None else new_empty(steps, shape[:3], "uint8")
        return cls(steps, symbols, new_empty(steps, shape[:3], "uint8"), values, tilts, levels)


class Tuning(NamedTuple):
    """What gives patches and frequencies step sizes of their own."""

    tilts: Tensor  # [B] int32
    wishes: Tensor  # [B, rows, columns] int16: the step that would suit each patch, in sixteenths of an octave


class Decisions(NamedTuple):
    """The decisions behind some grids' symbols, with their probabilities; see csrc/coding/streams.h."""

    entries: Tensor  # [B, rows, columns, capacity, 2] int16. Only the part that is used is ever touched
    lengths: Tensor  # [B, rows, columns] int32

    @classmethod
    def empty(cls, like: Tensor) -> "Decisions":
        """For symbols or targets [B, rows, columns, K]."""
        *patches, codes = like.shape
        return cls(
            like.new_empty((*patches, 16 * codes + 24, 2), dtype=torch.int16),
            like.new_empty(patches, dtype=torch.int32),
        )


class Stored(NamedTuple):
    """Equally sized grids as a file holds them."""

    streams: Sequence[bytes]
    settings: Sequence[int]  # one a grid
    rows: int
    columns: int
    tilts: Sequence[int] = ()  # one a grid, or none


def _buffers(argument: Any) -> Any:
    if isinstance(argument, Mapping):
        return {name: _buffers(table) for name, table in argument.items()}
    if not isinstance(argument, Tensor):
        return np.ascontiguousarray(argument) if isinstance(argument, np.ndarray) else argument
    argument = argument.detach().contiguous()
    return argument.numpy() if argument.is_cpu else argument


def _call(name: str, like: Either, *arguments: Any) -> Any:
    buffers = [_buffers(argument) for argument in arguments]
    if not is_on_gpu(like):
        return getattr(_coding, name)(*buffers, (cpu.threads(), cpu.vector_bits()))
    if reason := why_not_on(device := like.device):
        raise BackendError(f"coding on {device} needs the CUDA extension: {reason}")
    function = getattr(importlib.import_module("mscn_fast._cuda"), name)
    # Unlike the CUDA runtime, torch leaves a device without opening a context on another.
    with torch.cuda.device(device):
        return function(*buffers, (device.index, torch.cuda.current_stream(device).cuda_stream))


def why_not_on(device: "torch.device") -> str | None:
    """Why a GPU cannot run these functions."""
    return hardware.why_no_cuda_module() or hardware.why_no_cuda_module_on(device) or failures.get(device)


def quantise_uniform(values: Tensor, mean: Tensor, deviation: Tensor, clip: float, bits: int) -> Tensor:
    """[items, K] floats -> uint8 levels."""
    symbols = values.new_empty(values.shape, dtype=torch.uint8)
    _call("quantise_uniform", values, values, mean, deviation, clip, bits, symbols)
    return symbols


def dequantise_uniform(symbols: Tensor, mean: Tensor, deviation: Tensor, clip: float, bits: int) -> Tensor:
    values = new_empty(symbols, symbols.shape, "float32")
    _call("dequantise_uniform", symbols, symbols, mean, deviation, clip, bits, values)
    return values


def moments(values: Tensor) -> tuple[Tensor, Tensor]:
    """Each column's mean and variance, in float64."""
    sums = values.new_empty((2, values.shape[-1]), dtype=torch.float64)
    _call("sum_moments", values, values, sums)
    mean, square = sums / len(values)
    return mean, (square - mean.square()).clamp_min(0)


def histogram(symbols: Tensor) -> Tensor:
    """[items, K] uint8 -> [256] counts."""
    counts = symbols.new_empty(256, dtype=torch.int64)
    _call("histogram", symbols, symbols, counts)
    return counts


def costs_of(frequencies: Tensor) -> Tensor:
    return (-(frequencies.double() / SLOTS).log2() * COST_UNIT).round().int()


def estimate_static(symbols: Tensor, frequencies: Tensor) -> Tensor:
    """Each item's cross-entropy under a table [1 or K, levels]."""
    totals = symbols.new_empty(len(symbols), dtype=torch.int64)
    _call("estimate_static", symbols, symbols, costs_of(frequencies.cpu()).to(symbols.device), totals)
    return totals


def write_static(symbols: Tensor, frequencies: Tensor) -> bytes:
    stream: bytes = _coding.write_static(_buffers(symbols), _buffers(frequencies))
    return stream


def _require_whole(whole: bool) -> None:
    if not whole:
        raise FormatError("the file is damaged: its coded data does not end where it should")


def read_static(stream: bytes, frequencies: Tensor, items: int, codes: int) -> Tensor:
    symbols: Tensor = new_empty(frequencies, (items, codes), "uint8")
    _require_whole(_coding.read_static(stream, _buffers(frequencies), _buffers(symbols)))
    return symbols


def with_packed(tables: Tables) -> dict[str, Either]:
    """Checks tables on the CPU, and adds their matrices in the layout that the functions below need."""
    return {**tables, "packed": beside(_coding.pack_context_tables(_buffers(tables)), tables["filters"])}


def quantise_context(
    tables: Tables,
    targets: Tensor,
    steps: Tensor,
    scales: Tensor,
    search: Search,
    record: Decisions | None = None,
    tuning: Tuning | None = None,
) -> tuple[Grids, Tensor]:
    """targets [B, rows, columns, K], and scales [B] = 256 / step size -> the grids and each one's cost."""
    (tilts, wishes), (_, rows, columns, codes) = tuning or (None, None), targets.shape
    grids, totals = Grids.empty(steps, rows, columns, codes, tilts), steps.new_empty(len(steps), dtype=torch.int64)
    _call(
        "quantise_context", targets, tables, *grids, targets, scales, wishes, *search, *(record or (None, None)), totals
    )
    return grids, totals


def replay_context(
    tables: Tables, steps: Tensor, symbols: Tensor, modes: Tensor, record: Decisions | None = None
) -> tuple[Grids, Tensor]:
    """Dequantises the symbols of grids without tilts, and gives each one's cost."""
    grids = Grids(steps, symbols, modes, symbols.new_empty(symbols.shape, dtype=torch.int32))
    totals = steps.new_empty(len(steps), dtype=torch.int64)
    _call("replay_context", symbols, tables, *grids, *(record or (None, None)), totals)
    return grids, totals


def write_context(tables: Tables, groups: Sequence[tuple[Decisions, Tensor, int]]) -> list[list[bytes]]:
    """The streams of each group of grids, from its record, its costs and the most lanes that a stream may have.

    However many groups there are, it waits for the device twice.
    """
    sizes = [totals.new_empty((len(totals), most)) for _, totals, most in groups]
    for (record, totals, _), own in zip(groups, sizes, strict=True):
        _call("write_context", totals, tables, *record, totals, own, None, None)
    counts, flat = [own.numel() for own in sizes], torch.cat([own.flatten() for own in sizes])
    known = [own.view(like.shape).numpy() for own, like in zip(flat.cpu().split(counts), sizes, strict=True)]
    edges = [0, *itertools.accumulate(int(own.sum()) for own in known)]
    content = flat.new_empty(edges[-1], dtype=torch.uint8)
    for (record, totals, _), own, (start, end) in zip(groups, sizes, itertools.pairwise(edges), strict=True):
        ends = own.flatten().cumsum(0).view_as(own)
        _call("write_context", totals, tables, *record, totals, own, ends, content[start:end])
    written = content.cpu().numpy().tobytes()
    return [lanes.joined(written[start:end], own) for own, start, end in zip(known, edges, edges[1:], strict=False)]


def _uploaded(arrays: Sequence[NDArray[Any]], like: Either) -> list[Either]:
    """Arrays of integers, in one transfer."""
    if not is_on_gpu(like):
        return [beside(array, like) for array in arrays]
    padded = [array.tobytes().ljust(array.nbytes // 8 * 8 + 8, b"\0") for array in arrays]
    parts = torch.frombuffer(bytearray().join(padded), dtype=torch.uint8).to(like.device).split(list(map(len, padded)))
    return [
        part.view(getattr(torch, array.dtype.name))[: array.size].view(array.shape)
        for part, array in zip(parts, arrays, strict=True)
    ]


def read_context(tables: Tables, groups: Sequence[Stored]) -> list[Grids]:
    """Where the tables are. However many groups there are, it takes one transfer and waits for a GPU once."""
    arrays, read, faults, like = list[NDArray[Any]](), [], [], tables["filters"]
    for streams, settings, rows, _, tilts in groups:
        content = np.frombuffer(bytearray().join([*streams, b"\0"]), np.uint8)
        arrays += [np.array([settings, tilts or [0] * len(settings)], np.int32), content, *lanes.found(streams, rows)]
    uploaded = _uploaded(arrays, like)
    for index, group in enumerate(groups):
        (steps, own), data, counts, states = uploaded[4 * index : 4 * index + 4]
        read.append(Grids.empty(steps, group.rows, group.columns, like.shape[1], own if any(group.tilts) else None))
        fewest = int(arrays[4 * index + 2].min(initial=states.shape[1]))
        _call("read_context", like, tables, *read[-1], data, fewest, counts, states)
        faults.append(states[..., -1].flatten())
    _require_whole(not library_of(like).concat(faults).any())
    return read
