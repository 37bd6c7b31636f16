"""Colour that alpha hides, replaced by whatever costs the fewest bytes: a smooth continuation of what is seen."""

import numpy as np

from mscn_fast.core.lazy import Tensor, torch
from mscn_fast.signals.signal import Array

_FADES_BY_LEVEL = 4  # of the pyramid; further from what is seen, all is one flat colour


def _filled(weighted: Tensor, weight: Tensor, flat: float, level: int = 0) -> Tensor:
    """For one channel [1, 1, H, W] times its weight: each gap takes the value of the next coarser level."""
    if level == _FADES_BY_LEVEL:
        coarse = torch.full_like(weighted, flat)
    else:
        smaller, own = (
            torch.nn.functional.avg_pool2d(each, 2, ceil_mode=True, divisor_override=1) for each in (weighted, weight)
        )
        coarse = _filled(smaller / own.clamp(min=1), own.clamp(max=1), flat, level + 1)
        coarse = torch.nn.functional.interpolate(coarse, scale_factor=2, mode="bilinear")[
            ..., : weight.shape[2], : weight.shape[3]
        ]
    return weighted + (1 - weight) * coarse


def with_hidden_colour_filled(values: Array, is_hidden: Array) -> Array:
    """For [count, H, W, C] and [count, H, W]."""
    values = values.copy()
    for item, hidden in zip(values, is_hidden, strict=True):
        weight = torch.from_numpy(~hidden).float()[None, None]
        for plane in np.moveaxis(item, -1, 0):
            weighted = torch.from_numpy(plane.astype(np.float32)) * weight
            filled = _filled(weighted, weight, float(weighted.sum() / weight.sum().clamp(min=1)))[0, 0].numpy()
            np.copyto(plane, np.rint(filled) if values.dtype.kind == "u" else filled, "unsafe", hidden)
    return values
