"""The published rates of the modelled GPUs."""

from typing import NamedTuple

TENSOR_SHARE = 0.75  # of the peak, which is what cuBLAS reaches; our kernels are granted no more
LAUNCH_SECONDS = 2e-6
BARRIER_CLOCKS, LOAD_CLOCKS = 25, 250


class Gpu(NamedTuple):
    """The rates from `fp32` on are those of one multiprocessor in one clock."""

    name: str
    processors: int
    hertz: float
    dram_bytes_a_second: float  # sustained: five sixths of the peak
    link_bytes_a_second: float  # to the host, from pinned memory
    shared_bytes: int
    fp32: int  # multiply-adds
    bf16: int  # multiply-adds on tensor cores; tf32 has half
    l2_bytes: int
    issues: int = 128  # a thread's instructions: four warps'
    integer: int = 64
    special: int = 16
    l1_bytes: int = 128
    registers: int = 65536


GPUS = {
    80: Gpu("A100", 108, 1.41e9, 1.7e12, 25e9, 164 << 10, fp32=64, bf16=1024, l2_bytes=47),
    90: Gpu("H100", 132, 1.83e9, 2.8e12, 50e9, 228 << 10, fp32=128, bf16=2048, l2_bytes=39),
}
