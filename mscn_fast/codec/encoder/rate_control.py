"""The search for the quantiser's setting that meets a size or a PSNR."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

from mscn_fast.codec.encoder.forecast import Forecast
from mscn_fast.codec.encoder.options import DEFAULT_QUALITY, EncodeOptions
from mscn_fast.codec.quantisers import Coder
from mscn_fast.errors import warn

BPP_SLACK, PSNR_SLACK = 0.03, 0.2
_SURE = 0.9  # of a slack, so that a caller who rounds otherwise still finds the target met
_MOST_TRIALS = 24
_PILOT_EFFORT, _GAIN_OVER_PILOT = 1, 0.08  # dB, at the same setting and about the same size


class Trial(NamedTuple):
    file: bytes
    figure: float  # its bpp or its PSNR, whichever is the target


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
        warn(message)


def warn_if_bpp_is_missed(target: float, reached: float) -> None:
    _warn_if_missed("bpp", target, reached, (1 - BPP_SLACK) * target <= reached <= target, "bpp")


def meet_target(
    options: EncodeOptions, coder: Coder, make: Callable[[int, int], Trial], forecast: Forecast | None, lowest: int
) -> bytes:
    """`make` takes a setting and an effort. The `lowest` setting is that of quality 0."""
    trial, effort, bpp, psnr = functools.cache(make), int(options.effort), options.bpp, options.psnr or 0.0
    # Both figures fall towards the coarse end. A step-size index has 2,048 settings an octave, and bits have one.
    per_octave, start = 2048 if abs(coder.finest - coder.coarsest) > 8 else 1, coder.setting_for(DEFAULT_QUALITY)
    if bpp is None:
        target, sign, slack, slope, ends = psnr, -1, PSNR_SLACK, 3.7 / per_octave, (coder.finest, coder.coarsest)
    else:
        target, sign, slack, slope, ends = (
            math.log(bpp),
            1,
            BPP_SLACK,
            0.75 / per_octave,
            (coder.coarsest, coder.finest),
        )

    def figure(setting: int, effort: int) -> float:
        return trial(setting, effort).figure if bpp is None else math.log(trial(setting, effort).figure)

    if forecast:
        curve, middle = forecast.psnr if bpp is None else forecast.log_bpp, target - sign * slack * _SURE / 2
        start, own_slope = forecast.crossing(curve, middle)
        if effort > _PILOT_EFFORT:  # a quick trial corrects the forecast, so that one full trial is mostly enough
            miss = figure(start, _PILOT_EFFORT) + _GAIN_OVER_PILOT * (bpp is None) - forecast.at(curve, start)
            start, own_slope = forecast.crossing(curve, middle - miss)
        slope = max(own_slope, slope / 3)
    best = trial(_search(lambda s: sign * (figure(s, effort) - target), *ends, start, slope, slack * _SURE), effort)
    if bpp is None:
        _warn_if_missed("psnr", psnr, best.figure, psnr <= best.figure <= psnr + PSNR_SLACK, "dB")
        return best.file
    if best.figure > bpp:  # the picture is not given up for a size that it cannot have anyway
        best = trial(lowest, effort)
    warn_if_bpp_is_missed(bpp, best.figure)
    return best.file
