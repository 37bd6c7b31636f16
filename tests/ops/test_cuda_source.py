"""The CUDA kernels without a GPU: their own source on the host, and the module that nvcc built."""

import importlib
import platform
import subprocess

import numpy as np
import pytest
from toolchain import ROOT, SANITIZE_MEMORY, build, need

SOURCES = ["tests/native/cuda_twins.cpp", "csrc/coding/static.cpp", "csrc/coding/context.cpp"]
SOURCES += [f"csrc/cuda/{path.name}" for path in (ROOT / "csrc/cuda").glob("*.cu")]


@pytest.mark.slow
@pytest.mark.parametrize(
    "sanitizers", [SANITIZE_MEMORY, ["-fsanitize=thread", "-DMSCN_LARGE_TILES"]], ids=["address", "thread"]
)
def test_kernels_equal_their_cpu_twins_on_the_host(tmp_path, sanitizers):
    """One with the tensor cores of Turing, and one with those of later GPUs."""
    command = [build(tmp_path / "twins", SOURCES, [f"-I{ROOT}/tests/native/shim", "-O0", "-pthread", *sanitizers])]
    if "-fsanitize=thread" in sanitizers:
        # The thread sanitizer cannot start under the address randomisation of recent kernels.
        fixed = ["setarch", platform.machine(), "-R"]
        command = fixed + command if subprocess.run([*fixed, "true"], capture_output=True).returncode == 0 else command
        assert "data race" in subprocess.run([*command, "racy"], capture_output=True, text=True).stderr
    result = subprocess.run(command, capture_output=True, text=True)
    assert (result.returncode, result.stdout) == (0, "equal\n"), result.stderr


class FakeDeviceArray:
    def __init__(self, shape, dtype):
        self.__cuda_array_interface__ = {
            "shape": shape,
            "typestr": np.dtype(dtype).str,
            "strides": None,
            "data": (0, False),
        }


def test_module_loads_without_a_driver_and_checks_its_arguments():
    need("nvcc")
    module = importlib.import_module("mscn_fast._cuda")
    symbols, counts, nowhere = FakeDeviceArray((2, 3), np.uint8), FakeDeviceArray((256,), np.int64), (1 << 20, 0)
    with pytest.raises(TypeError, match="on the GPU"):
        module.histogram(np.zeros((2, 3), np.uint8), counts, nowhere)
    with pytest.raises(TypeError, match="contiguous array"):
        module.histogram(FakeDeviceArray((2, 3), np.int16), counts, nowhere)
    with pytest.raises(ValueError, match="wrong shape"):
        module.histogram(symbols, FakeDeviceArray((255,), np.int64), nowhere)
    with pytest.raises(RuntimeError, match="CUDA"):
        module.histogram(symbols, counts, nowhere)
