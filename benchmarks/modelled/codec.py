"""The photo codec's pictures a second: the host's time is measured on a stub GPU, and the device's is modelled."""

import os
import statistics
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable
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
from mscn_fast.kernels.problem import Problem
from mscn_fast.ops.coding import operators as coding

ROWS, COLUMNS, PATCH = 32, 48, 16
BATCH = 85  # such pictures: the largest batch that the codec makes
_MEASURED, _ROUNDS = 16, 2
_HOST_SECONDS_A_LAUNCH = 10e-6
# A warp's instructions, estimated from the source, and the clocks that each takes with few warps to hide its wait.
_A_POSITION, _A_NONZERO, _A_PRODUCT, _CLOCKS, _CLOCKS_A_DECISION = 600, 180, 3 / 32, 8, 100
_SCRATCH_BYTES_A_CODE = 70


class Work(NamedTuple):
    """That of a batch of `_MEASURED` pictures, in one direction."""

    host_seconds: float
    counts: Counter[str]
    operations: list[tuple[int, int]]  # of torch: flops and bytes
    passes: list[Problem]
    launches: list[Tensor]  # of the context model: the instructions of each of one picture's warps
    decisions: float  # that one thread writes, for a lane


def launch_of_each_patch(lanes: int) -> Tensor:
    """As in csrc/cuda/context.cu. The search has no lanes to wait for, which is as if each row had its own."""
    rows, columns = torch.arange(ROWS)[:, None], torch.arange(COLUMNS)
    return rows // lanes * max(COLUMNS, 2 * lanes) + 2 * (rows % lanes) + columns


def context_seconds(work: Work, arch: int, pictures: int) -> float:
    """A launch lasts as long as its slowest patch, or as all its patches take on the warps that fit."""
    gpu, codes = GPUS[arch], mf.load_model().space.size
    warps = gpu.processors * (gpu.shared_bytes // (_SCRATCH_BYTES_A_CODE * codes + 1024))
    instructions = sum(max(float(own.max()), pictures * float(own.sum()) / warps) for own in work.launches)
    clocks = instructions * _CLOCKS + work.decisions * _CLOCKS_A_DECISION
    return clocks / gpu.hertz + len(work.launches) * LAUNCH_SECONDS


def _context_work(file: bytes, encodes: bool) -> tuple[list[Tensor], float]:
    tables, container, search = mf.load_model().coders["context"].tables, Container(file), SEARCHES[DEFAULT_EFFORT]
    stream = container.streams(1 + container.header.detail)[0]
    stored = coding.Stored([stream], [container.header.setting], ROWS, COLUMNS, [container.header.tilt])
    is_nonzero = coding.read_context(tables, [stored])[0].symbols.flatten(0, 2) != 0
    positions, nonzeros = (is_nonzero * torch.arange(1, is_nonzero.shape[1] + 1)).amax(1) + 1, is_nonzero.sum(1)

    def size(name: str) -> int:
        return tables[name].numel() + tables.get(f"colour_{name}", torch.empty(0)).numel()

    modes, trials = len(tables["expand"]), search.modes if encodes else 1
    predictions = modes / 4 + 2 * trials + 4 if encodes else 1
    products = (
        size("reduce") * 4 / 6 + size("probes") + size("turn") * (1 + encodes) + size("expand") / modes * predictions
    )
    # A trial goes on to the last number that could round to a non-zero symbol, which is about twice as far.
    symbols = trials * (positions * (1 + encodes) * _A_POSITION + nonzeros * _A_NONZERO) + 2 * nonzeros * _A_NONZERO
    lanes = stream[0] - 128 if stream[0] > 128 else 1
    instructions, turns = products * _A_PRODUCT + symbols, launch_of_each_patch(ROWS if encodes else lanes).flatten()
    launches = [instructions[turns == turn] for turn in turns.unique()]
    return launches, encodes * 2 * float((positions + 3 * nonzeros).sum()) / lanes


def measure() -> dict[str, Work]:
    """It leaves torch with a stub for a GPU, so it needs a process of its own."""
    sys.path.insert(0, str(Path(__file__).parents[2] / "tests/support"))
    from stub_gpu.machine import start
    from stub_gpu.runtime import runtime

    operations: list[tuple[int, int]] = []

    def note(function: Any, arguments: Any, options: Any, result: Any) -> None:
        count = flop_registry.get(function.overloadpacket)
        if not function.is_view and "empty" not in function.__name__:
            moved = sum(x.nbytes for x in tree_leaves((arguments, result)) if isinstance(x, torch.Tensor))
            operations.append((count(*arguments, **options, out_val=result) if count else 0, moved))

    def work_of(call: Callable[[], Any], encodes: bool) -> Work:
        seconds = []
        for _ in range(1 + _ROUNDS):
            for record in (runtime.counts, runtime.passes, operations):
                record.clear()
            began = time.process_time()
            call()
            seconds.append(time.process_time() - began - runtime.counts["device seconds"])
        launches, decisions = _context_work(file, encodes)
        host = statistics.median(seconds[1:]) + (len(operations) + len(launches)) * _HOST_SECONDS_A_LAUNCH
        return Work(host, runtime.counts.copy(), [*operations], [*runtime.passes], launches, decisions)

    torch.set_num_threads(1)
    keep_heap()  # as torch keeps its device and pinned memory
    [picture] = photo_batch(1)
    file = mf.encode(picture)
    with tempfile.TemporaryDirectory() as folder:
        os.environ.update(STUB_GPU_FOLDER=folder, MSCN_AUTOTUNE="0")
        start()
        runtime.free_bytes, runtime.watchers = 40 << 30, [note]
        return {
            "encode": work_of(lambda: mf.encode_batch([picture] * _MEASURED, device="cuda"), True),
            "decode": work_of(lambda: mf.decode_batch([file] * _MEASURED, device="cuda"), False),
        }


def milliseconds(work: Work, arch: int) -> dict[str, float]:
    """For one picture of a full batch."""
    gpu = GPUS[arch]
    rate = 2 * gpu.fp32 * gpu.processors * gpu.hertz * TENSOR_SHARE
    plain = sum(max(flops / rate, moved / gpu.dram_bytes_a_second) + LAUNCH_SECONDS for flops, moved in work.operations)
    network = sum(cost.seconds for problem in work.passes for cost in ours.costs(problem, arch))
    seconds = {
        "host": work.host_seconds / _MEASURED,
        "transfers": work.counts["bytes"] / gpu.link_bytes_a_second / _MEASURED,
        "sine network": network / _MEASURED,
        "torch": plain / _MEASURED,
        "context model": context_seconds(work, arch, BATCH) / BATCH,
    }
    return {stage: 1e3 * each for stage, each in seconds.items()}


def print_table(works: dict[str, Work], archs: list[int]) -> None:
    print(
        "Milliseconds for a 768x512 photo of a batch. The host's are measured on a stub, and the rest are modelled.\n"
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
            traffic, alone = "{transfers}, {waits}".format_map(work.counts), 1e3 * context_seconds(work, arch, 1)
            print(f"| {' | '.join(cells)} | {traffic} | {alone:.0f} |")
