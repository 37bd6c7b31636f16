"""A picture's size and PSNR at each step size, guessed from its codes. A search for a target starts there.

The constants were fitted on held-out photos, where the size is within about 15% and the PSNR within 0.6 dB.
"""

import functools

import numpy as np
import torch
from torch import Tensor

from mscn_fast.codec.quantisers.looks import setting_like
from mscn_fast.codec.quantisers.steps import step_size
from mscn_fast.signals.signal import Array

_LOWEST, _HIGHEST, _BINS = -14, 8, 88  # of the binary logarithm of a number's size
_MOST_ROWS = 16
_BITS_AN_OCTAVE, _FREE_BELOW = 1.41, 0.29
_ERROR_FACTOR, _KNEE, _SHARPNESS = 1.23, 0.49, 1.23


def size_counts(numbers: Tensor) -> Tensor:
    """[B, rows, columns, K] -> [B, bins]. A number that is like its left neighbour's counts by their difference."""
    own = numbers[:, :: 1 + (numbers.shape[1] - 1) // _MOST_ROWS]
    sizes, changes = own.abs(), (own - own.roll(1, 2)).abs_()
    is_alike = (changes.mean((1, 2), keepdim=True) < sizes.mean((1, 2), keepdim=True)) & (own.shape[2] > 1)
    logarithms = torch.where(is_alike, changes, sizes).log2_().nan_to_num_().flatten(1)
    bins = logarithms.sub_(_LOWEST).mul_(_BINS / (_HIGHEST - _LOWEST)).clamp_(0, _BINS - 1).long()
    shares = own.new_full((1, 1), numbers.shape[1] / own.shape[1]).expand(bins.shape)
    return own.new_zeros(len(own), _BINS).scatter_add_(1, bins, shares)


@functools.cache
def _by_size(finest: int, coarsest: int, is_tuned: bool) -> tuple[Array, Array, Array]:
    """Settings, and at each of them the bits and the squared error of a number in each bin."""
    sizes, settings = 2 ** np.linspace(_LOWEST, _HIGHEST, 2 * _BINS + 1)[1::2], np.linspace(finest, coarsest, 65)
    ratios = sizes / np.array(list(map(step_size, settings)))[:, None]
    errors = _ERROR_FACTOR * sizes**2 / (1 + (ratios / _KNEE) ** _SHARPNESS) ** (2 / _SHARPNESS)
    settings = np.array([setting_like(setting, finest) for setting in settings]) if is_tuned else settings
    return settings, _BITS_AN_OCTAVE * np.log2(ratios / _FREE_BELOW).clip(0), errors


class Forecast:
    def __init__(self, counts: Array, channels: int, finest: int, coarsest: int, is_tuned: bool) -> None:
        """From a signal's `size_counts` over its number of points."""
        self._settings, bits, errors = _by_size(finest, coarsest, is_tuned)
        self.log_bpp: Array = np.log(bits @ counts + 1e-3)
        self.psnr: Array = -10 * np.log10(errors @ counts / channels + 1e-12)

    def at(self, curve: Array, setting: int) -> float:
        return float(np.interp(setting, self._settings, curve))

    def crossing(self, curve: Array, target: float) -> tuple[int, float]:
        """The setting at which one of the two curves meets the `target`, and by how much it falls a setting there."""
        setting = float(np.interp(-target, -curve, self._settings))
        return round(setting), -self.at(np.gradient(curve, self._settings), round(setting))
