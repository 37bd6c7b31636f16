"""The conditions of a measurement."""

import ctypes
import platform
import re
import time
from pathlib import Path

import torch

from mscn_fast.ops.backends import cpu

_M_TRIM_THRESHOLD, _M_MMAP_MAX, _M_ARENA_MAX = -1, -4, -8
_SIDE = 2048


def keep_heap() -> None:
    """Otherwise glibc hands each large tensor fresh pages, and PyTorch is timed faulting them in.

    Threads share that heap, since one of their own would hold only small blocks.
    """
    mallopt = ctypes.CDLL(None).mallopt
    if not (mallopt(_M_MMAP_MAX, 0) and mallopt(_M_TRIM_THRESHOLD, -1) and mallopt(_M_ARENA_MAX, 1)):
        raise RuntimeError("this C library's allocator cannot be told to keep its heap")


def product_rate(dtype: torch.dtype = torch.float32) -> float:
    """The FLOPs a second of one large `torch.mm`."""
    factor = torch.rand(_SIDE, _SIDE).to(dtype)
    result = torch.zeros_like(factor)
    began = time.perf_counter()
    torch.mm(factor, factor, out=result)
    return 2 * _SIDE**3 / (time.perf_counter() - began)


def describe() -> str:
    models = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text()) or [platform.machine()]
    gpu = [torch.cuda.get_device_name()] if torch.cuda.is_available() else []
    return ", ".join([*gpu, models[0], cpu.build(), f"{torch.get_num_threads()} threads", f"torch {torch.__version__}"])
