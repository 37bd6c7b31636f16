"""MS-SSIM, SSIMULACRA2 and the Bjøntegaard-delta rate."""

import importlib.util
import io
from collections.abc import Sequence

import numpy as np
import torch
from PIL import Image

from mscn_fast.signals.signal import Array

BD_RANGE = (27.0, 33.0)
_SMALLEST_SIDE = 161  # five scales of an 11-pixel window

Curve = Sequence[tuple[float, float]]  # (bpp, PSNR)


def ms_ssim(original: Array, decoded: Array) -> float | None:
    """Of two 8-bit [H, W, C] images; None if they are too small for it."""
    import pytorch_msssim  # here, so that training and the codec run where it is absent

    if min(original.shape[:2]) < _SMALLEST_SIDE:
        return None
    x, y = (torch.from_numpy(image.astype(np.float32))[None].permute(0, 3, 1, 2) for image in (original, decoded))
    return float(pytorch_msssim.ms_ssim(x, y, data_range=255))


def ssimulacra2(original: Array, decoded: Array) -> float | None:
    """Likewise. It takes about three seconds a megapixel, and is None without the `rivals` extra."""
    if min(original.shape[:2]) < _SMALLEST_SIDE or importlib.util.find_spec("ssimulacra2") is None:
        return None
    files = io.BytesIO(), io.BytesIO()
    for image, file in zip((original, decoded), files, strict=True):
        Image.fromarray(image).save(file, "BMP")
    return float(importlib.import_module("ssimulacra2.ssimulacra2").compute_ssimulacra2(*files))


def _frontier(curve: Curve) -> Array:
    points: list[tuple[float, float]] = []
    for bpp, psnr in sorted(curve):
        if not points or psnr > points[-1][1]:
            points.append((bpp, psnr))
    return np.array(points)


def bd_rate(curve: Curve, anchor: Curve, span: tuple[float, float] = BD_RANGE) -> tuple[float, float, float] | None:
    """(percent, low, high): how many more bits than the anchor, on average over the PSNRs from low to high.

    That range is what both curves cover of `span`; with none, the result is None. The logarithm of
    the rate is interpolated linearly between measured points.
    """
    ours, theirs = _frontier(curve), _frontier(anchor)
    low, high = max(span[0], ours[0, 1], theirs[0, 1]), min(span[1], ours[-1, 1], theirs[-1, 1])
    if low >= high:
        return None
    levels = np.linspace(low, high, 601)
    ours_log, theirs_log = (np.interp(levels, points[:, 1], np.log(points[:, 0])) for points in (ours, theirs))
    return 100 * float(np.expm1((ours_log - theirs_log).mean())), float(low), float(high)
