"""Why a GPU, Triton or the CUDA extension cannot be used. Each question is put to the machine once."""

import functools
import importlib
import importlib.util
import os
import re
from collections.abc import Callable

from mscn_fast.core.lazy import torch

OLDEST_TRITON = (3, 5)
_OLDEST_GPU = (8, 0)  # for the Triton kernels


def is_interpreting() -> bool:
    return os.environ.get("TRITON_INTERPRET") == "1"


@functools.cache
def why_no_gpu() -> str | None:
    if torch.cuda.is_available():
        return None
    if not torch.version.cuda:
        return "this build of torch has no CUDA support"
    try:
        torch.cuda.init()
    except (RuntimeError, AssertionError) as error:  # which tells a missing driver from one that is too old
        return " ".join(str(error).split()).split(" Please ")[0]
    return "no CUDA device was found"


@functools.cache
def why_no_triton() -> str | None:
    try:
        version = importlib.import_module("triton").__version__
    except ImportError as error:
        return (
            "Triton is not installed (pip install triton)" if error.name == "triton" else f"Triton is broken: {error}"
        )
    if tuple(map(int, re.findall(r"\d+", version)[:2])) < OLDEST_TRITON:
        return f"Triton {version} is too old; the kernels need {OLDEST_TRITON[0]}.{OLDEST_TRITON[1]} or later"
    return None


def _architecture(device: "torch.device") -> str:
    major, minor = torch.cuda.get_device_capability(device)
    return f"{torch.cuda.get_device_name(device)} (sm_{major}{minor})"


@functools.cache
def why_no_triton_on(device: "torch.device") -> str | None:
    if torch.version.hip:
        return "the kernels are written for NVIDIA GPUs"
    if torch.cuda.get_device_capability(device) < _OLDEST_GPU:
        return f"{_architecture(device)} is older than sm_80"
    return None


def why_no_cuda_module() -> str | None:
    return None if importlib.util.find_spec("mscn_fast._cuda") else "nvcc was not found when the package was built"


@functools.cache
def why_no_cuda_module_on(device: "torch.device") -> str | None:
    """The module may hold no code for this GPU, or need a newer driver than torch does."""
    try:
        with torch.cuda.device(device):
            importlib.import_module("mscn_fast._cuda").probe(device.index)
    except (ImportError, RuntimeError) as error:
        return f"the CUDA module does not run on {_architecture(device)}: {error}"
    return None


def gpu_status(reason: str | None, why_not_on: Callable[["torch.device"], str | None]) -> tuple[bool, str]:
    """Of torch's current GPU, unless there is a `reason` already: whether it serves, and its name or why not."""
    reason = reason or why_no_gpu() or why_not_on(torch.device("cuda", torch.cuda.current_device()))
    return reason is None, reason or torch.cuda.get_device_name(torch.device("cuda", torch.cuda.current_device()))
