"""A picture's size and PSNR at each step size, guessed from its codes. A search for a target starts there.

The constants were fitted on held-out photos, where the size is within about 15% and the PSNR within 0.6 dB.
"""

from collections.abc import Sequence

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


def _size_counts(numbers: Tensor) -> Tensor:
    """Of [B, rows, columns, K]. A number that is like its left neighbour's counts by their difference."""
    own = numbers[:, :: 1 + (numbers.shape[1] - 1) // _MOST_ROWS]
    sizes, changes = own.abs(), (own - own.roll(1, 2)).abs_()
    is_alike = (changes.mean((0, 1, 2)) < sizes.mean((0, 1, 2))) & (own.shape[2] > 1)
    logarithms = torch.where(is_alike, changes, sizes).log2_().nan_to_num_().clamp_(_LOWEST, _HIGHEST)
    return logarithms.histc(_BINS, _LOWEST, _HIGHEST) * (numbers.shape[1] / own.shape[1])


class Forecast:
    def __init__(
        self, parts: Sequence[Tensor], points: int, channels: int, finest: int, coarsest: int, is_tuned: bool
    ) -> None:
        counts = torch.stack(list(map(_size_counts, parts))).sum(0).cpu().numpy() / points
        sizes = 2 ** np.linspace(_LOWEST, _HIGHEST, 2 * _BINS + 1)[1::2]
        self._settings = np.linspace(finest, coarsest, 65)
        ratios = sizes / np.array(list(map(step_size, self._settings)))[:, None]
        errors = _ERROR_FACTOR * sizes**2 / (1 + (ratios / _KNEE) ** _SHARPNESS) ** (2 / _SHARPNESS)
        self.log_bpp: Array = np.log(_BITS_AN_OCTAVE * np.log2(ratios / _FREE_BELOW).clip(0) @ counts + 1e-3)
        self.psnr: Array = -10 * np.log10(errors @ counts / channels + 1e-12)
        if is_tuned:
            self._settings = np.array([setting_like(setting, finest) for setting in self._settings])

    def at(self, curve: Array, setting: int) -> float:
        return float(np.interp(setting, self._settings, curve))

    def crossing(self, curve: Array, target: float) -> tuple[int, float]:
        """The setting at which one of the two curves meets the `target`, and by how much it falls a setting there."""
        setting = float(np.interp(-target, -curve, self._settings))
        return round(setting), -self.at(np.gradient(curve, self._settings), round(setting))
