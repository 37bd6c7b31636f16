"""The photo codec's pictures a second: the host's time is measured on a stub GPU, and the device's is modelled."""

import math
import os
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
from machine import keep_heap
from sample_photos import photo_batch
from torch import Tensor
from torch.utils._pytree import tree_leaves
from torch.utils.flop_counter import flop_registry

import mscn_fast as mf
from modelled import ours
from modelled.gpus import GPUS, LAUNCH_SECONDS, TENSOR_SHARE
from mscn_fast.codec.encoder.options import DEFAULT_EFFORT
from mscn_fast.codec.formats.container import Container
from mscn_fast.codec.quantisers.context import SEARCHES
from mscn_fast.codec.quantisers.looks import setting_like
from mscn_fast.codec.transfer import CODED, THROUGH_NETWORKS
from mscn_fast.kernels.problem import Problem
from mscn_fast.ops.coding import lanes
from mscn_fast.ops.coding import operators as coding

ROWS, COLUMNS, PATCH = 32, 48, 16
_PIXELS = ROWS * COLUMNS * PATCH**2
PHOTOS, _ROUNDS = THROUGH_NETWORKS[1] // _PIXELS, 3  # as many as go through the networks together
_HOST_SECONDS_A_LAUNCH = 10e-6
# A warp's instructions, rounded up from the machine code for sm_90: for a look at eight positions; a decision; a
# non-zero symbol; a source in a span; 512 weights on the tensor cores; and one loop over a code.
_A_LOOK, _A_DECISION, _A_NONZERO, _A_SOURCE, _A_TILE, _A_LOOP = 480, 30, 90, 8, 56, 200
_LOOPS_TO_PREPARE, _LOOPS_A_WALK, _LOOPS_A_TRIAL = 24, 12, 10
_CLOCKS, _CLOCKS_TO_WRITE = 8, 100  # an instruction, with few warps to hide its wait; and a decision in one thread
_WALKS, _GROUPS, _GROUP = 20, 3, 8  # warps and blocks on a multiprocessor, and the patches of a block
_PAD_BYTES = 3264 + 1024, 416 * 12, 416 * 20  # fixed, and by the code for reading and for the search
_FREE_BYTES = {80: 39 << 30, 90: 78 << 30}


class Context(NamedTuple):
    """The context model's work on one picture, in a warp's instructions."""

    walks: list[Tensor]  # each step's
    in_groups: float  # for a patch, in the other two launches of its step
    decisions: float  # that one thread writes, for a lane
    pad_bytes: int


class Work(NamedTuple):
    """That of a batch of so many `photos`, in one direction."""

    photos: int
    host_seconds: float  # for one
    counts: Counter[str]
    operations: list[tuple[int, int]]  # of torch: flops and bytes
    passes: list[Problem]
    context: Context


def launch_of_each_patch(lanes: int) -> Tensor:
    """As in csrc/cuda/context.cu. The search has no lanes to wait for, which is as if each row had its own."""
    rows, columns = torch.arange(ROWS)[:, None], torch.arange(COLUMNS)
    return rows // lanes * max(COLUMNS, 2 * lanes) + 2 * (rows % lanes) + columns


def context_seconds(context: Context, arch: int, pictures: int) -> float:
    """A walk's launch lasts as long as its slowest patch, after those that did not fit beside it.

    Among many pictures some patch is always slow, so each launch is then charged the slowest of the whole picture.
    """
    gpu, slowest, instructions = GPUS[arch], max(float(own.max()) for own in context.walks), 0.0
    warps = gpu.processors * min(_WALKS, gpu.shared_bytes // context.pad_bytes)
    for own in context.walks:
        instructions += slowest if pictures > 1 else float(own.max())
        instructions += float(own.mean()) * max(0, pictures * len(own) / warps - 1)
        instructions += context.in_groups * math.ceil(pictures * len(own) / (gpu.processors * _GROUPS * _GROUP))
    clocks = instructions * _CLOCKS + context.decisions * _CLOCKS_TO_WRITE
    return clocks / gpu.hertz + 3 * len(context.walks) * LAUNCH_SECONDS


def _looks(is_nonzero: Tensor, ends: Tensor) -> Tensor:
    """How often each patch runs the network: after a non-zero symbol, at a span, and when eight positions are used."""
    counts, used = torch.zeros_like(ends), torch.zeros_like(ends)
    for k in range(is_nonzero.shape[1]):
        is_new = (used % 8 == 0) | (k % 64 == 0)
        counts += is_new & (k < ends)
        used = torch.where(is_new, 1, used + 1) * ~is_nonzero[:, k]
    return counts


def _context_work(file: bytes, effort: int | None) -> Context:
    """Without an `effort`, that of reading."""
    tables, container = mf.load_model().coders["context"].tables, Container(file)
    stream, encodes = container.streams(1 + container.header.detail)[0], effort is not None
    stored = coding.Stored([stream], [container.header.setting], ROWS, COLUMNS, [container.header.tilt])
    is_nonzero = coding.read_context(tables, [stored])[0].symbols.flatten(0, 2) != 0
    codes, modes, nonzeros = is_nonzero.shape[1], len(tables["expand"]), is_nonzero.sum(1)
    positions = (is_nonzero * torch.arange(1, codes + 1)).amax(1) + 1

    def tiles(name: str) -> float:
        return (tables[name].numel() + tables.get(f"colour_{name}", torch.empty(0)).numel()) / 512 * _A_TILE

    # A trial goes at most to the last number that could round to a non-zero symbol, which is about twice as far, and
    # prices up to three levels for about twice as many.
    ends, trials = (positions * (1 + encodes)).clamp_max(codes), SEARCHES[effort or 0].modes
    spans, decisions = (ends + 63) // 64, ends + 3 * nonzeros
    walk = _looks(is_nonzero, ends) * _A_LOOK + (decisions + 6 * nonzeros * encodes) * _A_DECISION
    walk = walk + nonzeros * (_A_NONZERO + 1.5 * spans * _A_SOURCE) + tiles("expand") / modes
    walks = trials * (walk + encodes * _LOOPS_A_TRIAL * _A_LOOP) + _LOOPS_A_WALK * _A_LOOP
    walks += spans * (nonzeros * 5).clamp_max(3 * codes) * _A_SOURCE  # the neighbours' three lists
    walks += encodes * ((trials + 3) * (tiles("expand") / modes + 4 * _A_LOOP) + _LOOPS_A_WALK * _A_LOOP)
    shared = tiles("reduce") + tiles("probes") + tiles("turn") * (1 + encodes) + encodes * tiles("expand") / 4
    count = lanes.fewest([stream])
    turns = launch_of_each_patch(ROWS if encodes else count).flatten()
    return Context(
        [walks[turns == turn] for turn in turns.unique()],
        shared / _GROUP + _LOOPS_TO_PREPARE * _A_LOOP,
        encodes * 2 * float((positions + 3 * nonzeros).sum()) / count,
        _PAD_BYTES[0] + _PAD_BYTES[1 + encodes],
    )


def batch_on(arch: int) -> int:
    """The pictures that the codec puts into a batch."""
    return min(CODED[1], _FREE_BYTES[arch] // (2 * CODED[0])) // _PIXELS


def _setting_at(quality: int) -> int:
    coder = mf.load_model().coders["context"]
    return setting_like(coder.setting_for(quality), coder.finest)


def measure(photos: int) -> dict[str, Work]:
    """It leaves torch with a stub for a GPU, so it needs a process of its own."""
    sys.path.insert(0, str(Path(__file__).parents[2] / "tests/support"))
    from stub_gpu.machine import start
    from stub_gpu.runtime import runtime

    operations: list[tuple[int, int]] = []

    def note(function: Any, arguments: Any, options: Any, result: Any) -> None:
        count = flop_registry.get(function.overloadpacket)
        if not function.is_view and not any(word in function.__name__ for word in ("empty", "_unsafe_view")):
            moved = sum(x.nbytes for x in tree_leaves((arguments, result)) if isinstance(x, torch.Tensor))
            operations.append((count(*arguments, **options, out_val=result) if count else 0, moved))

    def host_seconds(call: Callable[[list[Any]], Any], given: list[Any]) -> float:
        seconds = []  # the least counts: the others have the stub's page faults in them
        for _ in range(_ROUNDS):
            for record in (runtime.counts, runtime.passes, operations):
                record.clear()
            began = time.process_time()
            call(given)
            seconds.append(time.process_time() - began - runtime.counts["device seconds"])
        return min(seconds) + len(operations) * _HOST_SECONDS_A_LAUNCH

    def work_of(function: Callable[..., Any], item: Any, **options: Any) -> Work:
        host = host_seconds(partial(function, device="cuda", **options), [item] * photos) / photos
        context = _context_work(file, options.get("effort"))
        return Work(photos, host, runtime.counts.copy(), [*operations], [*runtime.passes], context)

    torch.set_num_threads(1)
    keep_heap()  # as torch keeps its device and pinned memory
    [picture] = photo_batch(1)
    file = mf.encode(picture, bpp=0.5)
    quality = min(range(101), key=lambda q: abs(_setting_at(q) - Container(file).header.setting))
    with tempfile.TemporaryDirectory() as folder:
        os.environ.update(STUB_GPU_FOLDER=folder, MSCN_AUTOTUNE="0")
        start()
        runtime.free_bytes, runtime.watchers = _FREE_BYTES[90], [note]
        return {
            **{
                f"encode, effort {effort}": work_of(mf.encode_batch, picture, quality=quality, effort=effort)
                for effort in (1, DEFAULT_EFFORT)
            },
            "decode to tensors": work_of(mf.decode_batch, file, tensors=True),
            "decode to arrays": work_of(mf.decode_batch, file),
        }


def milliseconds(work: Work, arch: int) -> dict[str, float]:
    """For one picture of a full batch."""
    gpu = GPUS[arch]
    rate = 2 * gpu.fp32 * gpu.processors * gpu.hertz * TENSOR_SHARE
    plain = sum(max(flops / rate, moved / gpu.dram_bytes_a_second) + LAUNCH_SECONDS for flops, moved in work.operations)
    network = sum(cost.seconds for problem in work.passes for cost in ours.costs(problem, arch))
    seconds = {
        "host": work.host_seconds + 3 * len(work.context.walks) * _HOST_SECONDS_A_LAUNCH / batch_on(arch),
        "transfers": work.counts["bytes"] / gpu.link_bytes_a_second / work.photos,
        "sine network": network / work.photos,
        "torch": plain / work.photos,
        "context model": context_seconds(work.context, arch, batch_on(arch)) / batch_on(arch),
    }
    return {stage: 1e3 * each for stage, each in seconds.items()}


def print_table(works: dict[str, Work], archs: list[int]) -> None:
    print(
        "Milliseconds for a 768x512 photo at 0.5 bpp, in a full batch. "
        "The host's are measured on a stub, and the rest are modelled.\n"
    )
    headings = [
        "GPU",
        "Job",
        "Host",
        "Transfers",
        "Sine network",
        "Torch",
        "Context model",
        "Photos a second",
        "Bound by",
        "Transfers and waits a batch",
        "Context model, one photo",
    ]
    print(f"| {' | '.join(headings)} |\n{'|---' * len(headings)}|")
    for arch in archs:
        for job, work in works.items():
            stages = milliseconds(work, arch)
            device = {stage: each for stage, each in stages.items() if stage != "host"}
            slowest = max(stages["host"], sum(device.values()))  # the two overlap
            bound = "host" if slowest == stages["host"] else max(device, key=device.__getitem__)
            cells = [GPUS[arch].name, job, *(f"{each:.2f}" for each in stages.values()), f"{1e3 / slowest:.0f}", bound]
            traffic, alone = (
                "{transfers}, {waits}".format_map(work.counts),
                1e3 * context_seconds(work.context, arch, 1),
            )
            print(f"| {' | '.join(cells)} | {traffic} | {alone:.0f} |")
