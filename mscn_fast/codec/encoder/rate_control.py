"""The search for the quantiser's setting that meets a size or a PSNR.

A search is a generator that asks for its trials, so that those of a whole batch can be made together.
"""

import math
from collections.abc import Callable, Generator, Mapping, Sequence
from typing import NamedTuple, TypeVar

from mscn_fast.codec.encoder.bounded import Encoded
from mscn_fast.codec.encoder.forecast import Forecast
from mscn_fast.codec.encoder.options import DEFAULT_QUALITY, EncodeOptions
from mscn_fast.codec.quantisers import Coder

T = TypeVar("T")
BPP_SLACK, PSNR_SLACK = 0.03, 0.2
_SURE = 0.9  # of a slack, so that a caller who rounds otherwise still finds the target met
_MOST_TRIALS = 24
_PILOT_EFFORT, _GAIN_OVER_PILOT = 1, 0.08  # dB, at the same setting and about the same size
_STEEPER = 1.14  # real sizes change so much faster with the setting than their forecast, on training photos


class Trial(NamedTuple):
    file: bytes
    figure: float  # its bpp or its PSNR, whichever is the target


class Request(NamedTuple):
    setting: int
    effort: int


Asking = Generator[Request, Trial, T]


def _search(
    excess: Callable[[int], Asking[float]], safe: int, risky: int, start: int, slope: float, slack: float
) -> Asking[int]:
    """The setting whose `excess` is at most 0 and within `slack` of it, or else the nearest.

    `excess` rises, more or less, from the `safe` end to the `risky` end, by about `slope` a setting.
    """
    seen: dict[int, float] = {}
    way = 1 if risky > safe else -1
    low, high, setting = safe - way, risky + way, start  # the bracket's ends lie outside it
    for _ in range(_MOST_TRIALS):
        value = seen[setting] = yield from excess(setting)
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


def _missed(name: str, target: float, reached: float, landed: bool, unit: str) -> str:
    return "" if landed else f"the {name} target of {target:g} is out of reach; the file has {reached:.4g} {unit}"


def missed_bpp(target: float, reached: float) -> str:
    return _missed("bpp", target, reached, (1 - BPP_SLACK) * target <= reached <= target, "bpp")


def meet_target(options: EncodeOptions, coder: Coder, forecast: Forecast | None, lowest: int) -> Asking[Encoded]:
    """The `lowest` setting is that of quality 0."""
    made, effort, bpp, psnr = dict[Request, Trial](), int(options.effort), options.bpp, options.psnr or 0.0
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

    def trial(setting: int, effort: int) -> Asking[Trial]:
        if (request := Request(setting, effort)) not in made:
            made[request] = yield request
        return made[request]

    def figure(setting: int, effort: int) -> Asking[float]:
        own = (yield from trial(setting, effort)).figure
        return own if bpp is None else math.log(own)

    def excess(setting: int) -> Asking[float]:
        return sign * ((yield from figure(setting, effort)) - target)

    if forecast:
        curve, middle = forecast.psnr if bpp is None else forecast.log_bpp, target - sign * slack * _SURE / 2
        start, own_slope = forecast.crossing(curve, middle)
        if effort > _PILOT_EFFORT:  # a quick trial corrects the forecast, so that one full trial is mostly enough
            miss = (
                (yield from figure(start, _PILOT_EFFORT)) + _GAIN_OVER_PILOT * (bpp is None) - forecast.at(curve, start)
            )
            corrected, own_slope = forecast.crossing(curve, middle - miss)
            start = corrected if bpp is None else round(start + (corrected - start) / _STEEPER)
        slope = max(own_slope, slope / 3)
    best = yield from trial((yield from _search(excess, *ends, start, slope, slack * _SURE)), effort)
    if bpp is None:
        landed = psnr <= best.figure <= psnr + PSNR_SLACK
        return Encoded(best.file, warning=_missed("psnr", psnr, best.figure, landed, "dB"))
    if best.figure > bpp:  # the picture is not given up for a size that it cannot have anyway
        best = yield from trial(lowest, effort)
    return Encoded(best.file, warning=missed_bpp(bpp, best.figure))


def in_step(searches: Sequence[Asking[T]], make: Callable[[Mapping[int, Request]], Mapping[int, Trial]]) -> list[T]:
    """Their results. In each round, `make` gets what all of them ask for, by their places."""
    results, requests = dict[int, T](), dict(enumerate(map(next, searches)))
    while requests:
        trials, requests = make(requests), {}
        for place, trial in trials.items():
            try:
                requests[place] = searches[place].send(trial)
            except StopIteration as end:
                results[place] = end.value
    return [results[place] for place in range(len(searches))]
