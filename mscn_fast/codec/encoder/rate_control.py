"""The search for the quantiser's setting that meets a size or a PSNR."""

import math
import warnings
from collections.abc import Callable

from mscn_fast.codec.encoder.options import EncodeOptions
from mscn_fast.errors import MscnWarning

BPP_SLACK, PSNR_SLACK = 0.03, 0.2
_MOST_TRIALS = 24


def _search(excess: Callable[[int], float], safe: int, risky: int, start: int, slope: float, slack: float) -> int:
    """The setting whose `excess` is at most 0 and within `slack` of it, or else the nearest.

    `excess` rises, more or less, from the `safe` end to the `risky` end, by about `slope` a setting.
    """
    seen: dict[int, float] = {}
    way = 1 if risky > safe else -1
    low, high, setting = safe - way, risky + way, start  # the bracket's ends lie outside it
    for _ in range(_MOST_TRIALS):
        value = seen[setting] = excess(setting)
        low, high = (setting, high) if value <= 0 else (low, setting)
        if -slack <= value <= 0 or abs(high - low) <= 1:
            break
        gap = -slack / 2 - value
        if low in seen and high in seen:
            share = (-slack / 2 - seen[low]) / (seen[high] - seen[low])
            guess = low + (high - low) * min(0.9, max(0.1, share))
        else:
            guess = setting + way * gap / slope * 1.5 ** (len(seen) - 1)
        setting = min(max(round(guess), min(low, high) + 1), max(low, high) - 1)
    met = [setting for setting, value in seen.items() if value <= 0]
    return max(met, key=seen.__getitem__) if met else min(seen, key=seen.__getitem__)


def _warn_if_missed(name: str, target: float, reached: float, landed: bool, unit: str) -> None:
    if not landed:
        message = f"the {name} target of {target:g} is out of reach; the file has {reached:.4g} {unit}"
        warnings.warn(message, MscnWarning, stacklevel=2)


def warn_if_bpp_is_missed(target: float, reached: float) -> None:
    _warn_if_missed("bpp", target, reached, (1 - BPP_SLACK) * target <= reached <= target, "bpp")


def search_setting(
    options: EncodeOptions,
    coarsest: int,
    finest: int,
    start: int,
    at_quality_0: int,
    bpp_at: Callable[[int], float],
    psnr_at: Callable[[int], float],
) -> int:
    """Both callables should cache. A step-size index has 2,048 settings an octave, and bits have one."""
    per_octave = 2048 if abs(finest - coarsest) > 8 else 1
    if (bpp := options.bpp) is not None:
        best = _search(
            lambda s: math.log(bpp_at(s) / bpp), coarsest, finest, start, 0.75 / per_octave, BPP_SLACK * 2 / 3
        )
        if bpp_at(best) > bpp:  # the picture is not given up for a size that it cannot have anyway
            best = at_quality_0
        warn_if_bpp_is_missed(bpp, bpp_at(best))
        return best
    psnr = options.psnr or 0.0
    best = _search(lambda s: psnr - psnr_at(s), finest, coarsest, start, 3.7 / per_octave, PSNR_SLACK * 2 / 3)
    _warn_if_missed("psnr", psnr, psnr_at(best), psnr <= psnr_at(best) <= psnr + PSNR_SLACK, "dB")
    return best
