import math

import pytest
import torch

from mscn_fast.nn import HardConcreteGates


def test_gates_match_their_closed_forms():
    torch.manual_seed(0)
    gates = HardConcreteGates(200_000, -0.7)
    assert (gates() > 0).float().mean() == pytest.approx(gates.open_probability()[0].item(), abs=0.005)
    assert gates.eval()()[0].item() == pytest.approx(1.2 / (1 + math.exp(0.7)) - 0.1)
    shut = HardConcreteGates(1, -math.log(100))
    assert shut.open_probability().item() == pytest.approx(0.047, abs=1e-3) and not shut.is_open()
