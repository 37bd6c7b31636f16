"""How near a decoded signal is to its original."""

import math
from collections.abc import Callable

from mscn_fast.core.lazy import Tensor
from mscn_fast.signals.signal import Array

_POINTS_AT_ONCE = 1 << 18


def psnr(mean_squared_error: float) -> float:
    """For values in [0, 1]. An exact match counts as 100 dB, so that means stay finite."""
    return -10 * math.log10(max(mean_squared_error, 1e-10))


def mean_squared_error(original: Array, decoded: Array, to_unit: Callable[[Array], Tensor]) -> float:
    """In unit values, over the points that are present."""
    original, decoded = (values.reshape(-1, values.shape[-1]) for values in (original, decoded))
    total, count = 0.0, 0
    for start in range(0, len(original), _POINTS_AT_ONCE):
        part = slice(start, start + _POINTS_AT_ONCE)
        errors = (to_unit(original[part]) - to_unit(decoded[part])).square_()
        if math.isnan(own := float(errors.sum())):
            own = float((errors := errors[~errors.isnan()]).sum())
        total, count = total + own, count + errors.numel()
    return total / max(count, 1)


def overlap_metrics(original: Array, decoded: Array) -> dict[str, float]:
    union = int((original | decoded).sum())
    return {
        "accuracy": float((original == decoded).mean()),
        "iou": int((original & decoded).sum()) / union if union else 1.0,
    }
