"""Counts the work of one program of a compiled kernel, pipe by pipe, in its machine code."""

import functools
import linecache
import math
import re
import subprocess
import tempfile
from collections import Counter, defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import triton

from modelled.gpus import BARRIER_CLOCKS, LOAD_CLOCKS
from mscn_fast import kernels

_PIPES = {
    "fp32": {"FFMA", "FMUL", "FADD", "IMAD", "HFMA2", "HADD2", "HMUL2"},
    "integer": {
        "IADD3",
        "VIADD",
        "LOP3",
        "SHF",
        "LEA",
        "SEL",
        "FSEL",
        "ISETP",
        "FSETP",
        "FMNMX",
        "PRMT",
        "F2FP",
        "MOV",
    },
    "special": {"MUFU", "F2F", "F2I", "I2F", "FRND"},
}
_GLOBAL, _SPILL = {"LDG", "STG", "LDGSTS"}, {"LDL", "STL"}


class Instruction(NamedTuple):
    name: str
    suffixes: list[str]
    operands: str
    source: str  # the line of Python that it came from


class Loop(NamedTuple):
    body: range
    variable: str


def source_line(path: str, number: int) -> str:
    """A line of our kernels as they are installed now.

    Triton's cache goes by a kernel's text and line numbers, so a hit may name an installation that is gone.
    """
    named = Path(path)
    here = Path(kernels.__path__[0], named.name) if named.parent.name == "kernels" else named
    return linecache.getline(str(here), number)


@functools.cache
def _disassemble(kernel: Any) -> tuple[list[Instruction], list[Loop], int]:
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(kernel.asm["cubin"])
        file.flush()
        tools = triton.knobs.nvidia
        text, usage = (
            subprocess.run([*command, file.name], check=True, capture_output=True, text=True).stdout
            for command in (
                [tools.nvdisasm.path, "--print-code", "--print-line-info"],
                [tools.cuobjdump.path, "--dump-resource-usage"],
            )
        )
    code: list[Instruction] = []
    labels, loops, source = {}, [], ""
    for line in text.splitlines():
        if found := re.search(r'//## File "(.*?)", line (\d+)', line):
            source = source_line(found[1], int(found[2]))
        elif found := re.match(r"(\.L_x_\d+):", line):
            labels[found[1]] = len(code)
        elif found := re.search(r"/\*[0-9a-f]{4,}\*/\s+(?:@(\S+) )?([\w.]+)([^;]*);", line):
            name, *suffixes = found[2].split(".")
            code.append(Instruction("NOP" if found[1] == "!PT" else name, suffixes, found[3], source))
            target = re.search(r"\.L_x_\d+", found[3])
            if name == "BRA" and target and labels.get(target[0], len(code)) < len(code) - 1:
                body = range(labels[target[0]], len(code))
                statements = (re.match(r"\s*for (\w+) in (?:tl\.)?range", code[index].source) for index in body[::-1])
                statement = next(filter(None, statements), None)
                if statement is None:
                    raise RuntimeError(f"a loop of {kernel.name} cannot be traced to its source")
                loops.append(Loop(body, statement[1]))
    return code, loops, int(re.findall(r"REG:(\d+)", usage)[0])


def _bytes_a_thread(instruction: Instruction) -> int:
    if instruction.name in ("LDSM", "STSM"):
        return 4 * next((int(suffix) for suffix in instruction.suffixes if suffix in ("2", "4")), 1)
    sizes = {"128": 16, "64": 8, "U16": 2, "S16": 2, "U8": 1}
    return next((sizes[suffix] for suffix in instruction.suffixes if suffix in sizes), 4)


def _warp_work(instruction: Instruction) -> Counter[str]:
    """Tensor work is in multiply-adds of bf16, to which one of tf32 counts twice."""
    name, suffixes = instruction[:2]
    work = Counter({pipe: 32 for pipe, names in _PIPES.items() if name in names}, issues=32 * (name != "NOP"))
    number_bytes = 4 if "TF32" in suffixes else 2
    if name == "HMMA":
        work["mma"] = 16 * 8 * int(suffixes[0][3:]) * number_bytes // 2
    elif name == "HGMMA":  # four warps share one, and read its factors from shared memory
        rows, columns, inner = map(int, suffixes[0].split("x"))
        work["wgmma"] = rows * columns * inner * number_bytes // 2 // 4
        left_in_registers = re.match(r"\s*R\d+, R\d+", instruction.operands)
        work["l1"] = (columns + (0 if left_in_registers else rows)) * inner * number_bytes // 4
    elif name in _GLOBAL | _SPILL | {"LDS", "STS", "LDSM", "STSM", "SHFL"}:
        work["l1"] = 32 * max(4, _bytes_a_thread(instruction))
        work["l2"] = 32 * _bytes_a_thread(instruction) * (name in _GLOBAL or name == "STL")
        work["spills"] = name in _SPILL
    return work


def _waits(code: list[Instruction]) -> list[int]:
    """The clocks that each instruction waits: at a barrier, or for a load that was issued too shortly before."""
    waits, arrivals, clock = [], dict[str, int](), 0
    for instruction in code:
        registers = re.findall(r"\bR\d+", instruction.operands)
        wait = max([0, *(arrivals.pop(register, 0) - clock for register in registers)])
        waits.append(wait + BARRIER_CLOCKS * (instruction.name == "BAR"))
        clock += 1 + waits[-1]
        if instruction.name == "LDG":
            first = int(registers[0][1:])
            arrivals |= {f"R{first + i}": clock + LOAD_CLOCKS for i in range(max(1, _bytes_a_thread(instruction) // 4))}
    return waits


@functools.cache
def _work_by_loops(kernel: Any) -> dict[tuple[str, ...], Counter[str]]:
    """One warp's work, by the variables of the loops that it lies in."""
    code, loops, _ = _disassemble(kernel)
    work: dict[tuple[str, ...], Counter[str]] = defaultdict(Counter)
    early_copies = set()
    for before, loop in zip([None, *loops], loops, strict=False):
        # A pipelined loop waits once for its first copies, and leaves out as many at its end.
        prologue = range(before.body.stop if before else 0, loop.body.start)
        copies = {index for index in prologue if code[index].name == "LDGSTS"}
        if copies and any(code[index].name == "LDGSTS" for index in loop.body):
            early_copies |= copies
    for index, (instruction, wait) in enumerate(zip(code, _waits(code), strict=True)):
        total = work[tuple(loop.variable for loop in loops if index in loop.body)]
        total.update({"issues": 32} if index in early_copies else _warp_work(instruction), waits=wait)
    for loop in loops:
        if any(code[index].name == "LDGSTS" for index in loop.body):
            work[()]["waits"] += LOAD_CLOCKS
    return work


def count(kernel: Any, trips: Callable[[str], float]) -> tuple[Counter[str], int]:
    """One program's work, and a thread's registers.

    `trips(variable)` says how often a loop over that variable runs. Both sides of a branch count.
    """
    total = Counter[str]()
    for variables, work in _work_by_loops(kernel).items():
        times = math.prod(map(trips, variables))
        for pipe, amount in work.items():
            total[pipe] += amount * times * (1 if pipe == "waits" else kernel.metadata.num_warps)
    return total, _disassemble(kernel)[2]
