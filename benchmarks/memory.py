"""Peak memory and time of one job, each in a fresh process. Linux only."""

import multiprocessing
import re
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import torch
from cases import DEVICE, waited, workload
from PIL import Image
from problems import Shape
from skimage import data

import mscn_fast as mf


def _megabytes(field: str) -> float:
    return int(re.findall(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[0]) * 1024 / 1e6


def _measured(job: Callable[[], Any], on_gpu: bool = False) -> tuple[float, float]:
    Path("/proc/self/clear_refs").write_text("5")  # resets the high-water mark
    before, began = torch.cuda.memory_allocated() / 1e6 if on_gpu else _megabytes("VmRSS"), time.perf_counter()
    waited(job)
    return (
        torch.cuda.max_memory_allocated() / 1e6 if on_gpu else _megabytes("VmHWM")
    ) - before, time.perf_counter() - began


def operator_job(kind: str, shape: Shape, how: str, budget: float | None = None) -> tuple[float, float]:
    mf.ops.set_memory_budget(mf.ops.memory_budget() if budget is None else budget)
    workload(kind, Shape(1, 4096, 2, 16, 2, 3), how)()  # loads the code
    return _measured(workload(kind, shape, how), DEVICE.type == "cuda")


def photo_job(megapixels: float, direction: str, folder: str) -> tuple[float, float]:
    """From file to file. Encode first: decoding reads what that wrote."""
    source, coded = Path(folder, "photo.bmp"), Path(folder, "photo.mscn")
    mf.decode(mf.encode(data.chelsea()[:32, :32]))
    if direction == "decode":
        return _measured(lambda: mf.decode_to_file(coded.read_bytes(), source, force=True))
    height = round((megapixels * 1e6 / 1.5) ** 0.5)
    pixels = np.pad(data.astronaut(), [(0, height - 512), (0, height * 3 // 2 - 512), (0, 0)], "symmetric")
    pixels ^= np.random.default_rng(0).integers(0, 2, pixels.shape, np.uint8)  # exact repeats would make it a drawing
    Image.fromarray(pixels).save(source)
    return _measured(lambda: coded.write_bytes(mf.encode(source)))


def netcdf_job(source: Path, target: Path) -> tuple[float, float]:
    """Encodes a NetCDF file within 0.1, or decodes to one."""
    encode, decode = mf.encode_to_file, mf.decode_to_file  # loads the code
    if source.suffix == ".nc":
        return _measured(lambda: encode(source, target, max_error=0.1, force=True))
    return _measured(lambda: decode(source, target, force=True))


def stream_job(count: int) -> tuple[float, float]:
    photo, corners = data.astronaut(), np.random.default_rng(0).integers(0, 480, (count, 2))
    mf.encode(photo[:32, :32])
    return _measured(lambda: mf.encode_batch(photo[y : y + 32, x : x + 32] for y, x in corners))


def in_fresh_process(job: Callable[..., tuple[float, float]], *arguments: Any) -> tuple[float, float]:
    """(megabytes above what the process held before, seconds)."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(job, *arguments).result()


def memory_jobs() -> dict[tuple[str, str], Callable[[], tuple[float, float]]]:
    folder = tempfile.TemporaryDirectory()
    jobs: dict[tuple[str, str], tuple[Any, ...]] = {}
    for points in (1024, 8192):
        for how in ("eager", "ours"):
            jobs[f"meta-step 64x6, 8 x {points} points", how] = (
                operator_job,
                "meta-step",
                Shape(8, points, 2, 64, 6, 3),
                how,
            )
        jobs[f"meta-step 64x6, 8 x {points} points", "ours, budget 0"] = (
            *jobs[f"meta-step 64x6, 8 x {points} points", "ours"],
            0,
        )
    jobs["meta-step 512x15, 46x90 field", "eager"] = (
        operator_job,
        "meta-step",
        Shape(1, 46 * 90, 3, 512, 14, 1),
        "eager",
    )
    jobs["meta-step 512x15, 181x360 field", "ours"] = (
        operator_job,
        "meta-step",
        Shape(1, 181 * 360, 3, 512, 14, 1),
        "ours",
    )
    for megapixels in (2.4, 24):
        for direction in ("encode", "decode"):
            jobs[f"{direction} {megapixels} megapixels", "ours"] = photo_job, megapixels, direction, folder.name
    for count in (1000, 10_000):
        jobs[f"encode_batch, {count} images of 32x32", "ours"] = stream_job, count
    return {name: lambda job=job, kept=folder: in_fresh_process(*job) for name, job in jobs.items()}
