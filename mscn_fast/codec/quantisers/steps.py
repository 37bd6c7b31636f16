"""The context quantiser's step sizes, and their indices in a file."""

import math

from mscn_fast.core.arrays import Either, as_type

STEPS_AN_OCTAVE, _UNIT_STEP = 2048, 40960


def step_size(setting: int) -> float:
    return float(2 ** ((setting - _UNIT_STEP) / STEPS_AN_OCTAVE))


def step_sizes(settings: Either) -> Either:
    return as_type(2 ** ((as_type(settings, "float64") - _UNIT_STEP) / STEPS_AN_OCTAVE), "float32")


def step_setting(size: float) -> int:
    return min(65535, max(0, round(_UNIT_STEP + STEPS_AN_OCTAVE * math.log2(size))))
