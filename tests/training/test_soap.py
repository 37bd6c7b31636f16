import copy

import pytest
import torch
from problems import relative_error
from pytorch_optimizer import SOAP

from mscn_fast.training.run.distributed import World
from mscn_fast.training.run.soap import Soap

SHAPES = [(6, 6), (3, 1100), (7,), (), (2, 3, 4)]


def groups_of(parameters):
    return [{"params": parameters[:1], "lr": 0.01}, {"params": parameters[1:], "lr": 0.03}]


@pytest.mark.parametrize("taken_over_at", [0, 1, 14])
def test_follows_the_library_that_wrote_old_checkpoints(taken_over_at):
    torch.manual_seed(0)
    theirs = [torch.zeros(shape, dtype=torch.float64, requires_grad=True) for shape in SHAPES]
    library = SOAP(groups_of(theirs), 0.01, (0.9, 0.97), weight_decay=0, eps=1e-12, max_precondition_dim=1024)
    optimisers = [library]
    for step in range(35):
        if step == taken_over_at:
            ours = copy.deepcopy(theirs)
            optimisers.append(Soap(groups_of(ours), 0.01, World()))
            if step:
                optimisers[1].load_state_dict(copy.deepcopy(library.state_dict()))
        gradients = [torch.randn(shape, dtype=torch.float64) for shape in SHAPES]
        for optimiser in optimisers:
            parameters = [x for group in optimiser.param_groups for x in group["params"]]
            for parameter, gradient in zip(parameters, gradients, strict=True):
                parameter.grad = gradient.clone()
            optimiser.step()
    assert max(map(relative_error, ours, theirs)) < 1e-5  # the library's QR is in float32
