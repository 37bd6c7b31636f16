import torch

from mscn_fast.meta.forms import weight_count
from mscn_fast.meta.pruning import connected, prune

SIZES = [2, 6, 6, 3]
SLOTS = weight_count(SIZES)


def test_connected_weights_are_those_with_a_gradient():
    torch.manual_seed(0)
    for keep in torch.rand(20, SLOTS) < 0.25:
        weights = keep[:66].double().requires_grad_()
        first, hidden, head = (
            part.view(shape) for part, shape in zip(weights.split([12, 36, 18]), [(6, 2), (6, 6), (3, 6)], strict=True)
        )
        (head @ hidden @ first).sum().backward()
        assert torch.equal(connected(keep, SIZES)[:66], weights.grad * weights > 0)


def test_pruning_keeps_the_count_and_a_path_where_the_first_layer_is_largest():
    torch.manual_seed(0)
    scores = torch.rand(8, SLOTS)
    scores[:, :12] += 10
    keep = prune(scores, torch.ones(SLOTS, dtype=torch.bool), 15, SIZES)
    assert (keep.sum(1) == 15).all() and keep[:, -3:].all() and connected(keep, SIZES)[:, :12].any(1).all()
