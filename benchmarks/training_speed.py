"""The time of a warm start's step, of the stage `codes`, and of encoding a shape.

python benchmarks/training_speed.py DATA --preset NAME
torchrun --nproc-per-node 2 benchmarks/training_speed.py DATA --preset NAME
python benchmarks/training_speed.py VOXELS.npz --model MODEL

It uses public names alone, so that it can also time another commit.
"""

import argparse
import contextlib
import statistics
import time
import warnings
from collections import defaultdict
from pathlib import Path
from typing import Any

import machine
import numpy as np

import mscn_fast as mf

STEPS, SHAPES = 200, 40


class Timed(Exception):
    """The stages that are timed have ended."""


def stage_times(data: Path, preset: str) -> str:
    times = defaultdict[str, list[float]](list)

    def note(event: dict[str, Any]) -> None:
        if event["stage"] not in ("warm start", "meta", "codes"):
            raise Timed
        times[event["stage"]].append(event["seconds"])

    config = mf.load_preset(preset)
    items = 24 if config.method == "free-codes" else config.coding.items
    config = config.changed(training={"steps": 1, "warm_start_ratio": STEPS}, coding={"items": items})
    with contextlib.suppress(Timed):
        mf.train(data, preset=config, report=note)
    if not times:  # only the first process is told
        return ""
    return (
        f"{preset}: {1e3 * np.median(np.diff(times['warm start'])):.1f} ms a step; codes in {times['codes'][-1]:.2f} s"
    )


def shape_times(data: Path, model: mf.Model) -> str:
    shapes = np.load(data)["voxels"] > 0
    seconds, overlaps = [], []
    for shape in shapes[:: len(shapes) // SHAPES][:SHAPES]:
        began = time.perf_counter()
        file = mf.encode(shape, model=model, bits=8)
        seconds.append(time.perf_counter() - began)
        decoded = mf.decode(file, model=model)
        overlaps.append((decoded & shape).sum() / (decoded | shape).sum())
    return (
        f"a shape: {1e3 * statistics.median(seconds):.0f} ms, IoU {np.mean(overlaps):.4f}, lowest {min(overlaps):.3f}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--preset")
    parser.add_argument("--model", type=Path)
    options = parser.parse_args()
    warnings.simplefilter("ignore", mf.MscnWarning)
    if (
        line := shape_times(options.data, mf.load_model(options.model))
        if options.model
        else stage_times(options.data, options.preset)
    ):
        print(f"{line} ({machine.describe()})")


if __name__ == "__main__":
    main()
