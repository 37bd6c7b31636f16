"""Tuning for looks. An error shows less where a picture has contrast, and less in fine detail than in coarse.

So each patch gets a step size from its contrast, and a *tilt* makes steps grow with the frequency. The constants were
chosen on training photos, by SSIMULACRA2 and MS-SSIM.
"""

import numpy as np
import torch
from torch import Tensor

from mscn_fast.codec.quantisers.steps import STEPS_AN_OCTAVE
from mscn_fast.ops.coding.operators import Search, Tuning

FULL_TILT = 16
_FLOOR = 7.5e-4  # of a variance: below it, a patch counts as flat
_MASKING = 0.55  # octaves of step size for one of contrast
_REACH = 1.5  # octaves. The tuning also fades over so many, so that no patch's mean has a step below the finest
# At so many octaves above the finest step, a tuned file's steps must be so many finer to give about the same size.
_OCTAVES, _FINER = (0, 2, 3.5, 7), (0, 0.5, 0.5, 0.1)
_PRICE_SHARE = 0.8  # a lower price on bits keeps more texture


def contrast_of(patches: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Unit values [n, points, C] -> the octaves [B, rows, columns] of each patch's deviation and its neighbours'."""
    grey = patches.flatten(0, 1) @ patches.new_full(patches.shape[-1:], 1 / patches.shape[-1])
    grey = grey.view(patches.shape[:2])
    own = (grey.square().mean(1) - grey.mean(1).square() + _FLOOR).log2_().view(shape) / 2
    return (own + torch.nn.functional.avg_pool2d(own, 3, 1, 1, count_include_pad=False)) / 2


def tilt_at(setting: int, finest: int) -> int:
    """0 at the finest step, where a file is as exact as it can be."""
    return min(FULL_TILT, max(0, int(FULL_TILT * (setting - finest) / (_REACH * STEPS_AN_OCTAVE))))


def setting_like(plain: int, finest: int) -> int:
    return plain - round(STEPS_AN_OCTAVE * float(np.interp((plain - finest) / STEPS_AN_OCTAVE, _OCTAVES, _FINER)))


def search_for(plain: Search) -> Search:
    return plain._replace(price=round(_PRICE_SHARE * plain.price))


def tuning_for(contrast: Tensor, tilts: Tensor) -> Tuning:
    """From the `contrast` less its mean over the picture."""
    wishes = (_MASKING * contrast).clamp_(-_REACH, _REACH).mul_(tilts.view(-1, 1, 1) * (16 / FULL_TILT))
    return Tuning(tilts, wishes.round_().short())
