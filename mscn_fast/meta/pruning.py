"""Pruning for the paper's baselines.

A SIREN's first layer has by far the largest weights. At a high sparsity, pruning by size alone would keep only those,
and leave a network whose output is constant. So weights that no longer lie between an input and an output go first.
"""

import itertools

import torch
from torch import Tensor

from mscn_fast.nn.gates import top_k_mask

_KEPT_A_ROUND = 0.95


def connected(keep: Tensor, sizes: list[int]) -> Tensor:
    """Of the weights and biases that are kept [..., slots], those on a path from an input to an output."""
    shapes = [(after, before) for before, after in itertools.pairwise(sizes)]
    parts = keep.split([rows * columns for rows, columns in shapes] + sizes[1:], -1)
    weights = [part.unflatten(-1, shape) for part, shape in zip(parts, shapes, strict=False)]
    is_fed = [keep.new_ones(*keep.shape[:-1], sizes[0])]
    for weight in weights[:-1]:
        is_fed.append((weight & is_fed[-1][..., None, :]).any(-1))
    is_used, live_weights, live_biases = keep.new_ones(*keep.shape[:-1], sizes[-1]), list[Tensor](), list[Tensor]()
    for weight, bias, fed in zip(weights[::-1], parts[::-1], is_fed[::-1], strict=False):
        live = weight & is_used[..., None] & fed[..., None, :]
        live_weights.insert(0, live.flatten(-2))
        live_biases.insert(0, bias & is_used)
        is_used = live.any(-2)
    return torch.cat([*live_weights, *live_biases], -1)


def prune(scores: Tensor, keep: Tensor, count: int, sizes: list[int]) -> Tensor:
    """`count` of those that are kept, by their non-negative scores [..., slots]. The outputs' biases stay."""
    scores, keep = scores.clone(), keep.expand_as(scores)
    scores[..., -sizes[-1] :] = torch.inf
    kept = int(keep.sum(-1).max())
    while kept > count:
        kept = max(count, int(_KEPT_A_ROUND * kept))
        keep = top_k_mask(torch.where(connected(keep, sizes), scores, keep.float() - 2), kept)
    return keep
