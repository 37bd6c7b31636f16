"""The modelled time of the launches that the triton backend would make, each compiled for a GPU that is not there."""

import math
from collections import Counter
from typing import Any, NamedTuple

import triton
from torch.utils._pytree import tree_leaves
from triton.backends.compiler import GPUTarget

from modelled import sass
from modelled.gpus import GPUS, LAUNCH_SECONDS, TENSOR_SHARE, Gpu
from mscn_fast.kernels.plan import WORKSPACE, Buffer, Launch
from mscn_fast.kernels.problem import Problem
from mscn_fast.kernels.schedule import make_schedule
from mscn_fast.kernels.tiling import Tiling


class _CompilingDriver:
    """All that Triton's compiler asks of a driver. The architecture stands in for the device's number."""

    def __init__(self, arch: int) -> None:
        self.get_current_device = lambda: arch
        self.get_current_stream = lambda device: 0
        self.get_current_target = lambda: GPUTarget("cuda", arch, 32)


class Cost(NamedTuple):
    kernel: str
    pipes: dict[str, float]  # the seconds that each would take alone
    registers: int
    warps: int  # resident on one multiprocessor
    shared_bytes: int
    work: Counter[str]  # of the whole launch

    @property
    def bound(self) -> str:
        return max(self.pipes, key=self.pipes.__getitem__)

    @property
    def seconds(self) -> float:
        return self.pipes[self.bound] + LAUNCH_SECONDS


def _trips(launch: Launch, variable: str) -> float:
    given = launch.arguments
    if variable in ("layer", "above"):
        return given["NET"].depth - 1
    if variable == "inner":
        return given.get("INNER", given["NET"].padded_width) / given["NET"].block_inner
    if variable == "step":
        return math.ceil(given["rows_a_copy"] / given["STEP"] / given["splits"])
    if variable == "part":
        return math.ceil((given.get("splits") or given.get("count") or given["chunk"].tiles) / given["STEP"])
    raise KeyError(f"the model does not know how often the loop over {variable!r} runs")


def _dram_bytes(launch: Launch, problem: Problem) -> float:
    """Each buffer crosses once, and what a kernel reads back twice. The L2 cache keeps nothing between launches."""
    chunk = launch.arguments.get("chunk")
    share = min(1, chunk.rows / (problem.signals * problem.points)) if chunk else 1
    buffers = {leaf for leaf in tree_leaves(launch.arguments) if isinstance(leaf, Buffer)}
    total = sum(x.nbytes * (share if x.source != WORKSPACE and problem.points in x.shape else 1) for x in buffers)
    if "stage" in launch.arguments and (streams := launch.arguments.get("streams")):
        total += sum(stream.nbytes for stream in (streams.slopes, streams.bends) if stream)
    return total


def _resident_programs(kernel: Any, registers: int, gpu: Gpu) -> int:
    threads = 32 * kernel.metadata.num_warps
    by_registers = gpu.registers // (math.ceil(registers / 8) * 8 * threads)
    return min(32, 2048 // threads, by_registers, gpu.shared_bytes // (kernel.metadata.shared + 1024))


def _cost(launch: Launch, problem: Problem, gpu: Gpu) -> Cost:
    kernel = launch.compile()
    work, registers = sass.count(kernel, lambda variable: _trips(launch, variable))
    clocks = {
        "issue": work["issues"] / gpu.issues,
        "fp32": work["fp32"] / gpu.fp32,
        "integer": work["integer"] / gpu.integer,
        "sine": work["special"] / gpu.special,
        # Hopper runs the older instruction at Ampere's rate.
        "tensor": (work["mma"] / GPUS[80].bf16 + work["wgmma"] / gpu.bf16) / TENSOR_SHARE,
        "L1": work["l1"] / gpu.l1_bytes,
        "L2": work["l2"] / gpu.l2_bytes,
    }
    resident, in_turn = _resident_programs(kernel, registers, gpu), math.ceil(launch.programs / gpu.processors)
    if not resident:
        raise RuntimeError(f"{kernel.name} needs {kernel.metadata.shared} bytes of shared memory")
    # While one program waits, only the others that fit on its multiprocessor can work.
    clocks["latency"] = (max(clocks.values()) + work["waits"]) / min(resident, in_turn)
    seconds = {pipe: in_turn * each / gpu.hertz for pipe, each in clocks.items()}
    seconds["DRAM"] = min(_dram_bytes(launch, problem), work["l2"] * launch.programs) / gpu.dram_bytes_a_second
    total = Counter({pipe: amount * launch.programs for pipe, amount in work.items()})
    warps = resident * kernel.metadata.num_warps
    return Cost(kernel.name, seconds, registers, warps, kernel.metadata.shared, total)


def costs(problem: Problem, arch: int, tiling: Tiling | None = None) -> list[Cost]:
    """One for each launch of the call, by default in its default tiling."""
    triton.runtime.driver.set_active(_CompilingDriver(arch))
    schedule = make_schedule(problem, tiling or problem.tilings()[0], GPUS[arch].processors)
    distinct = {id(launch): launch for *_, launches in schedule.chunks for launch in launches}
    known = {identity: _cost(launch, problem, GPUS[arch]) for identity, launch in distinct.items()}
    return [known[id(launch)] for *_, launches in schedule.chunks for launch in launches]
