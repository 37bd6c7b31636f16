"""The share of a meta-step's time that is spent in the engine: python benchmarks/kernel_share.py DATA PRESET..."""

import sys
import time
from typing import Any
from unittest import mock

import mscn_fast as mf
from mscn_fast import _cpu


def share(data: str, preset: str, seconds: float = 8.0) -> float:
    inside, marks, run = 0.0, [], _cpu.run

    # A model with free codes has no other stage.
    config = mf.load_preset(preset)
    stage = "warm start" if config.has_free_codes else "meta"
    short = {"warm_start_steps": 20} if config.starts_from_moments else {"warm_start_ratio": 2e-4}

    def timed(*arguments: Any) -> bool:
        nonlocal inside
        began = time.perf_counter()
        has_kept = run(*arguments)
        inside += time.perf_counter() - began
        return has_kept

    def report(event: dict[str, Any]) -> None:
        if event["stage"] != stage:
            return
        marks.append((time.perf_counter(), inside))
        if len(marks) > 4 and marks[-1][0] - marks[2][0] > seconds:
            raise StopIteration

    try:
        with mock.patch.object(_cpu, "run", timed):
            mf.train(
                data,
                preset=config if config.has_free_codes else config.changed(training=short | {"steps": 100_000}),
                report=report,
            )
    except StopIteration:
        return (marks[-1][1] - marks[2][1]) / (marks[-1][0] - marks[2][0])
    raise SystemExit(f"{preset} finished before it could be timed")


if __name__ == "__main__":
    for name in sys.argv[2:]:
        print(f"{name}: {share(sys.argv[1], name):.0%} of a meta-step is in the engine")
