"""Which backends exist, which can serve a call, and why not."""

import importlib.util
import os
from typing import NamedTuple

import torch

from mscn_fast.errors import BackendError
from mscn_fast.ops import cpu

BACKENDS = ("auto", "reference", "cpu", "triton")
MATMUL_DTYPES = {"fp32": None, "tf32": None, "bf16": torch.bfloat16, "fp16": torch.float16}

_HAS_TRITON = importlib.util.find_spec("triton") is not None
_NO_TRITON = "Triton is not installed (pip install triton)"
_OLDEST_GPU = (8, 0)

# Below this many activations the engine's fixed cost, about 0.1 ms, loses to plain PyTorch.
_FEWEST_ACTIVATIONS = 60_000


class BackendStatus(NamedTuple):
    name: str
    available: bool
    detail: str


def _interpreting() -> bool:
    return os.environ.get("TRITON_INTERPRET") == "1"


def _cpu_objection(device: torch.device, precision: str) -> str | None:
    if device.type != "cpu":
        return f"the tensors are on {device}"
    if precision not in ("fp32", "bf16"):
        return f"it computes in fp32 or bf16, not {precision}"
    return None


def _triton_objection(device: torch.device) -> str | None:
    if not _HAS_TRITON:
        return _NO_TRITON
    if device.type == "cuda":
        return None if torch.cuda.get_device_capability(device) >= _OLDEST_GPU else "the GPU is older than sm_80"
    if device.type == "cpu" and _interpreting():
        return None
    return f"the tensors are on {device}; it needs a CUDA device, or TRITON_INTERPRET=1"


def choose(backend: str, precision: str, device: torch.device, dtype: torch.dtype, activations: int) -> str:
    """The backend for a call that computes this many sines. `auto` may fall back; a named one runs or raises."""
    if backend not in BACKENDS:
        raise ValueError(f"backend must be one of {', '.join(BACKENDS)}, not {backend!r}")
    if precision not in MATMUL_DTYPES:
        raise ValueError(f"precision must be one of {', '.join(MATMUL_DTYPES)}, not {precision!r}")
    if backend == "reference":
        return backend
    fused = backend if backend != "auto" else "triton" if device.type == "cuda" else "cpu"
    objection = _cpu_objection(device, precision) if fused == "cpu" else _triton_objection(device)
    if dtype == torch.float64:
        objection = "it does not compute in float64"
    if backend == "auto":
        if objection or (fused == "cpu" and (activations < _FEWEST_ACTIVATIONS or cpu.build() == "portable")):
            return "reference"
    elif objection:
        raise BackendError(f"the {backend} backend cannot serve this call: {objection}")
    return fused if activations else "reference"  # an empty call has nothing to fuse


def _cpu_status() -> BackendStatus:
    try:
        build = cpu.build()
    except BackendError as error:
        return BackendStatus("cpu", False, str(error))
    bf16 = "bf16 is rounded" if cpu.BUILDS[build] else "bf16 requests run in fp32"
    builds = ", ".join(cpu.BUILDS)
    return BackendStatus("cpu", True, f"{build} (this CPU runs {builds}), {torch.get_num_threads()} threads, {bf16}")


def _no_gpu() -> str | None:
    if torch.cuda.is_available():
        return None
    return "no CUDA device or driver was found" if torch.version.cuda else "this build of torch has no CUDA support"


def _triton_status() -> BackendStatus:
    if not _HAS_TRITON:
        return BackendStatus("triton", False, _NO_TRITON)
    if _interpreting():
        return BackendStatus("triton", True, "interpreter on the CPU (TRITON_INTERPRET=1)")
    objection = _no_gpu() or _triton_objection(torch.device("cuda"))
    return BackendStatus("triton", objection is None, objection or torch.cuda.get_device_name())


def cuda_coding_status() -> BackendStatus:
    built = importlib.util.find_spec("mscn_fast._cuda") is not None
    objection = _no_gpu() if built else "nvcc was not found when the package was built"
    return BackendStatus("cuda-coding", objection is None, objection or torch.cuda.get_device_name())


def backend_statuses() -> list[BackendStatus]:
    reference = BackendStatus("reference", True, f"plain PyTorch {torch.__version__}")
    return [reference, _cpu_status(), _triton_status(), cuda_coding_status()]
