"""A warm start's step on one process and on all, in turns within one job, so that both meet the same machine.

torchrun --nproc-per-node 2 benchmarks/processes.py DATA --preset NAME
"""

import argparse
import time
import warnings
from collections import defaultdict
from pathlib import Path
from typing import Any
from unittest import mock

import machine
import numpy as np

import mscn_fast as mf
from mscn_fast.training.run.distributed import World
from mscn_fast.training.run.loop import Run

STEPS, STEPS_A_TURN = 360, 10


class Timed(Exception):
    """The steps that are timed have ended."""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--preset", required=True)
    options, times, take_step = parser.parse_args(), defaultdict[str, list[float]](list), Run._take_step
    warnings.simplefilter("ignore", mf.MscnWarning)

    def timed(run: Run, stage: Any, optimiser: Any, step: Any, record: dict[str, Any], began: float) -> float:
        if record["step"] == STEPS - 1:
            raise Timed
        whole = run.world
        # Alone, every process takes the whole step, and so they stay alike.
        ways = [("alone", World()), ("together", whole), ("through gloo", whole._replace(sums=None))]
        name, world = ways[record["step"] // STEPS_A_TURN % len(ways)]
        if record["step"] % STEPS_A_TURN == 0:
            optimiser.load_state_dict(optimiser.state_dict())  # each process takes over the others' part
        run.world, stage.world, optimiser.world, start = world, world, world.close, time.perf_counter()
        loss = take_step(run, stage, optimiser, step, record, began)
        times[name].append(time.perf_counter() - start)
        run.world = whole
        return loss

    config = mf.load_preset(options.preset).changed(training={"steps": 1, "warm_start_ratio": STEPS})
    with mock.patch.object(Run, "_take_step", timed):
        try:
            mf.train(options.data, preset=config)
        except Timed:
            medians = {name: 1e3 * np.median(own) for name, own in times.items()}
    if World.from_environment().rank == 0:
        cells = (f"{name} {own:.1f} ms, {medians['alone'] / own:.2f}x" for name, own in medians.items())
        print(f"{options.preset}: {'; '.join(cells)} ({machine.describe()})")


if __name__ == "__main__":
    main()
