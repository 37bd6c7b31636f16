"""The first-use check, on stand-ins for a kernel that are right but for one fault."""

import pytest
import torch

from mscn_fast.core.operands import spread
from mscn_fast.ops.backends import self_check
from mscn_fast.ops.network import formulas

pytest.importorskip("triton", reason="Triton is not installed")
from report.passes import requests_and_shapes
from report.plan import Network

CPU = torch.device("cpu")


def verdict(order, all_own, harm=lambda outputs: None, precision="fp32"):
    request, shapes = requests_and_shapes(Network(2, 5, 2, 3, all_own), precision)[order]

    def plan_for(values, directions):
        def run(tensors):
            slots = spread([*values, *directions], tensors)
            results = formulas.evaluate(request, slots[: len(values)], slots[len(values) :])
            for output, result in zip(tensors[-len(results) :], results, strict=True):
                output.zero_() if result is None else output.copy_(result)
            harm(tensors[-len(results) :])

        return run

    return self_check.check(request, self_check.resized(*shapes, 3, 7), 201, CPU, plan_for)


@pytest.mark.parametrize("all_own", [False, True])
@pytest.mark.parametrize("order", range(3))
def test_the_result_for_repeated_points_follows_from_the_small_one(order, all_own):
    error, fault = verdict(order, all_own)
    assert fault is None and 0 < error < 1e-4


def past_the_end(tensor):
    return tensor.as_strided((1,), (1,), tensor.storage_offset() + tensor.numel())


@pytest.mark.parametrize(
    ("harm", "fault"),
    [
        (lambda outputs: outputs[0][1, 700:707].mul_(1.2), "off by"),  # 0.8% of the whole, where 3% is allowed
        (lambda outputs: outputs[0][2, -1].fill_(torch.nan), "off by nan"),
        (lambda outputs: past_the_end(outputs[0]).zero_(), "writes outside"),
        (lambda outputs: outputs[0][0, 0].add_(torch.rand(3) * 1e-4), "other bits"),
    ],
    ids=["one tile", "unwritten", "stray write", "race"],
)
def test_a_fault_in_one_place_of_a_large_call_shows(harm, fault):
    assert fault in verdict(0, True, harm, "bf16").fault
