"""Builds this clone for the GPU in hand, checks every kernel, runs the main job, and times it all. It needs no network.

It writes report.json, report.md and report.log as it goes. The exit status is 1 if anything failed.
"""

import argparse
import importlib.util
import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path
from typing import IO, Any

from report.build import ROOT, build
from report.plan import STAGES, Row, jobs_for
from report.running import run_jobs
from report.writing import Report

_PACKAGES = {name: name for name in ("numpy", "msgspec", "safetensors", "tifffile", "pybind11")}
_PACKAGES |= {"PIL": "pillow", "skimage": "scikit-image"}
_MINUTES, _WORKERS, _GIGABYTES_A_WORKER = 8, 16, 4.5
_REHEARSED_ARCH = 90


def _options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", "-o", type=Path, required=True, metavar="FOLDER")
    parser.add_argument(
        "--only", nargs="+", action="extend", metavar="STAGE", help=f"any of {', '.join(STAGES)}; by default all"
    )
    parser.add_argument("--sanitize", action="store_true", help="also run small cases under compute-sanitizer")
    parser.add_argument("--rehearse", action="store_true", help="run the same code with no GPU, at tiny sizes")
    parser.add_argument(
        "--minutes", type=float, help=f"end what still runs after this time; {_MINUTES} on 16 cores, and more on fewer"
    )
    parser.add_argument("--build", type=Path, default=ROOT / "build/gpu-report", metavar="FOLDER", help="for the build")
    options = parser.parse_args()
    asked = {name for names in options.only or () for name in names.split(",")}
    if unknown := asked - set(STAGES):
        parser.error(f"there is no stage {min(unknown)!r}; choose from {', '.join(STAGES)}")
    if options.minutes is not None and not options.minutes > 0:
        parser.error("--minutes must be positive")
    usual = set(STAGES) - {"sanitizer"}
    options.only = [stage for stage in STAGES if stage in (asked or usual) or (options.sanitize and stage not in usual)]
    return options


def _require(modules: dict[str, str], tools: tuple[str, ...] = ()) -> None:
    # Programs that pip installed lie beside the interpreter, also where its environment is not activated.
    os.environ["PATH"] = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", os.defpath)])
    missing = [package for module, package in modules.items() if importlib.util.find_spec(module) is None]
    if missing := missing + [tool for tool in tools if shutil.which(tool) is None]:
        sys.exit(f"the report needs {', '.join(missing)}. Without a network, bring wheels: see docs/gpu.md")


def _machine() -> dict[str, Any]:
    """Asked of another process, so that this one holds no part of the GPU."""
    result = subprocess.run([sys.executable, "-m", "report.facts"], stdout=subprocess.PIPE, text=True)
    if result.returncode:
        sys.exit("torch does not start; its message is above")
    return json.loads(result.stdout.splitlines()[-1])


def _built(folder: Path, arch: int, report: Report, log: IO[str]) -> Path | None:
    """If only the CUDA module fails, the other stages can still run."""
    for case, wanted in ((f"the native modules, for sm_{arch}", arch), ("the CPU's modules alone", None)):
        try:
            site = build(folder, wanted, log)
        except subprocess.CalledProcessError:
            report.add(Row("build", case, "failed", "the compiler's message is in report.log"))
        else:
            has_cuda = any(site.glob("mscn_fast/_cuda.*.so"))
            report.add(Row("build", case, "ok", "nvcc was not found" if wanted and not has_cuda else ""))
            return site
    return None


def main() -> int:
    began, options = time.monotonic(), _options()
    paths = [str(ROOT / "benchmarks"), str(ROOT / "tests/support"), *filter(None, [os.environ.get("PYTHONPATH")])]
    os.environ["PYTHONPATH"] = os.pathsep.join(paths)
    os.environ.pop("TRITON_INTERPRET", None)
    os.environ["MSCN_ALWAYS_ON_GPU"] = "1"
    if options.rehearse:
        os.environ.update(CUDA_VISIBLE_DEVICES="", TRITON_INTERPRET="1")
    _require({"torch": "torch", "triton": "triton"})
    machine = _machine()
    if not (options.rehearse or machine["gpu"]):
        sys.exit(f"torch {machine['torch']} finds no GPU. --rehearse runs the same code without one.")
    _require(_PACKAGES, ("cmake", "ninja"))
    by_memory = int(machine["gigabytes"] / _GIGABYTES_A_WORKER) if machine["gpu"] else _WORKERS
    workers = max(1, min(machine["cores"], by_memory, _WORKERS))
    deadline = began + 60 * (options.minutes or _MINUTES * _WORKERS / workers)
    try:
        options.output.mkdir(parents=True, exist_ok=True)
        log = (options.output / "report.log").open("w")
    except OSError as error:
        sys.exit(f"cannot write to {options.output}: {error.strerror}")
    report = Report(options.output, machine, options.rehearse, began)
    print(f"{report.headline}\nBuilding.", flush=True)
    with log:
        if site := _built(options.build.resolve(), machine["arch"] or _REHEARSED_ARCH, report, log):
            os.environ["PYTHONPATH"] = os.pathsep.join([str(site), *paths])
            run_jobs(jobs_for(options.only, options.rehearse), workers, deadline, report.add, log)
    print(f"\n{report.finish()}\nThe whole report is {options.output / 'report.md'}.")
    return int(report.has_failures)


if __name__ == "__main__":
    sys.exit(main())
