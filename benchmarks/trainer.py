"""Whether training keeps to its minutes, on a busy machine too, and how its memory grows with the data. Linux only.

python benchmarks/trainer.py DATA...
"""

import argparse
import contextlib
import os
import re
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import machine
import numpy as np
from PIL import Image
from skimage import data

import mscn_fast as mf

FILE_COUNTS = (12, 120, 1200)  # 120 of them just fit the pool


@contextlib.contextmanager
def rivals(count: int) -> Iterator[None]:
    """So many other programs, each of which would use a whole core."""
    with contextlib.ExitStack() as stack:
        for _ in range(count):
            stack.callback(stack.enter_context(subprocess.Popen([sys.executable, "-c", "while True: pass"])).kill)
        yield


def one_minute(path: Path) -> str:
    """The seconds include reading the data, which the minute does not cover."""
    events: list[dict[str, Any]] = []
    began = time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=mf.MscnWarning):
        mf.train(path, minutes=1, report=events.append)
    seconds = time.perf_counter() - began
    steps = {event["stage"]: event["step"] for event in events if "loss" in event}
    return f"{seconds:.1f} s; steps: {steps}; {events[-1]['summary']}"


def _megabytes_with_children(process: int) -> float:
    """Pages that several of them share count once."""
    try:
        kilobytes = re.findall(r"^Pss:\s+(\d+)", Path(f"/proc/{process}/smaps_rollup").read_text(), re.MULTILINE)
        children = Path(f"/proc/{process}/task/{process}/children").read_text().split()
    except OSError:  # it has just ended
        return 0.0
    return sum(map(int, kilobytes)) * 1024 / 1e6 + sum(_megabytes_with_children(int(child)) for child in children)


def peak_megabytes(files: int) -> float:
    """Of `mscn train` and its workers, in a minute on so many photos of 512x512."""
    with tempfile.TemporaryDirectory() as folder:
        photo, peak = data.astronaut(), 0.0
        for index in range(files):
            Image.fromarray(np.roll(photo, 3 * index)).save(Path(folder, f"{index}.bmp"))
        command = [sys.executable, "-m", "mscn_fast", "train", folder, "-o", f"{folder}/model", "--minutes", "1"]
        with subprocess.Popen(command, stdout=subprocess.DEVNULL) as training:
            while training.poll() is None:
                peak = max(peak, _megabytes_with_children(training.pid))
                time.sleep(0.05)
    if training.returncode:
        raise subprocess.CalledProcessError(training.returncode, command)
    return peak


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path, nargs="*", help="each is trained on with its default preset")
    paths = parser.parse_args().data
    print(machine.describe())
    for path in paths:
        for count in (0, len(os.sched_getaffinity(0))):
            with rivals(count):
                print(f"{path.name}, beside {count} programs: {one_minute(path)}", flush=True)
    for files in FILE_COUNTS:
        print(f"{files} files: {peak_megabytes(files):.0f} MB", flush=True)


if __name__ == "__main__":
    main()
