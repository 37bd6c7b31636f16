"""A model, not a measurement: kernel launches and bytes of device memory traffic for one call.

Every torch operation that is not a view counts as one launch that reads its inputs and writes its
outputs once. A Triton launch counts its tensor arguments once. The whole-network kernel's scratch
area is meant to stay in the L2 cache; the last column adds it as if it never did.
"""

import os
import sys
from pathlib import Path
from typing import Any
from unittest import mock

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
os.environ["TRITON_INTERPRET"] = "1"  # lets the triton backend take CPU tensors; no kernel is run
from cases import NETWORKS, PRODUCTS, workload

from mscn_fast.kernels import launch, tuning
from mscn_fast.ops import backends


def _bytes(values: Any) -> int:
    return sum(min(x.nbytes, x.untyped_storage().nbytes()) for x in tree_leaves(values) if isinstance(x, torch.Tensor))


class Counter(TorchDispatchMode):
    launches = moved = scratch = 0

    def __torch_dispatch__(self, function: Any, types: Any, arguments: Any = (), keywords: Any = None) -> Any:
        result = function(*arguments, **(keywords or {}))
        if (
            function.namespace == "aten"
            and not function.is_view
            and not any(x in function.name() for x in ("empty", "_unsafe_view"))
        ):
            self.launches += 1
            self.moved += _bytes([arguments, result])
        return result

    def triton(self, kernel: Any, grid: Any, choices: Any, work: int, **arguments: Any) -> None:
        self.launches += 1
        self.moved += _bytes([value for name, value in arguments.items() if name != "scratch"])
        if "scratch" in arguments:  # the kept angles: written once, and read twice
            self.scratch += 3 * 4 * work * arguments["depth"] * arguments["ORDER"] * arguments["WP"]


def count(kind: str, label: str, how: str) -> Counter:
    function, counter, run = workload(kind, NETWORKS[label], how, device=torch.device("cpu")), Counter(), launch.run

    def counted_run(*arguments: Any) -> None:
        with counter:  # a mode is off inside the operator that it is handling
            run(*arguments)

    with (
        mock.patch.object(backends, "choose", return_value="triton"),
        mock.patch.object(tuning, "launch", counter.triton),
        mock.patch.object(launch, "run", counted_run),
        counter,
    ):
        function()
    return counter


if __name__ == "__main__":
    print("| Case | Eager launches | Ours | Eager MB | Ours | Ours, with scratch |\n|---|---|---|---|---|---|")
    for label in NETWORKS:
        for kind in PRODUCTS:
            eager, ours = (count(kind, label, how) for how in ("eager", "ours"))
            sizes = " | ".join(f"{size / 1e6:,.0f}" for size in (eager.moved, ours.moved, ours.moved + ours.scratch))
            print(f"| {kind} {label} | {eager.launches} | {ours.launches} | {sizes} |")
