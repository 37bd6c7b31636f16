"""A signal -> a file in which no value is off by more than a bound."""

import math
import sys
from typing import NamedTuple

import numpy as np

from mscn_fast.bounded.arrays import ends_of, warn_if_bound_exceeds, write_array
from mscn_fast.bounded.limits import ABSOLUTE, RELATIVE, Limit
from mscn_fast.bounded.ratios import Relative
from mscn_fast.codec.formats.container import BOUNDED, DTYPES, Header, pack, why_too_large_to_bound
from mscn_fast.codec.formats.priors import ModelPrior
from mscn_fast.codec.formats.side import oldest_version, write_side
from mscn_fast.errors import InputError, warn
from mscn_fast.signals import Modality, Signal
from mscn_fast.signals.signal import no_data_of


class Encoded(NamedTuple):
    data: bytes
    max_error: float | None = None  # as reached, where that is known. For a relative bound it is a share
    warning: str = ""  # for whoever takes the file out of its batch

    def told(self) -> bytes:
        """The data, once any warning has been given."""
        if self.warning:
            warn(self.warning)
        return self.data


def _largest_error(modality: Modality, signal: Signal, limit: Limit, ends: list[float]) -> float:
    """In the file's own units, or as a share of each value."""
    unit = modality.value_unit(signal)
    if limit.kind == ABSOLUTE:
        warn_if_bound_exceeds((ends[1] - ends[0]) * unit if ends and unit < math.inf else 0, limit.value, "the values")
        return limit.value
    if (scaling := modality.scaling(signal)) is None:
        raise InputError(f"a {modality.name} has no values of its own for {limit.kind} to refer to; give {ABSOLUTE}")
    if limit.kind == RELATIVE and scaling[1]:
        raise InputError(f"its header adds an intercept to the values, which rules out {RELATIVE}; give {ABSOLUTE}")
    if unit == math.inf or not ends:
        return 0.0
    low, high = (limit.value * (end * abs(scaling[0])) for end in ends)
    return limit.value if limit.kind == RELATIVE else min(high - low, sys.float_info.max)


def encode_bounded(modality: Modality, signal: Signal, limit: Limit, tables: ModelPrior, effort: int) -> Encoded:
    values, side = signal.values, dict(signal.side)
    if reason := why_too_large_to_bound(values.shape):
        raise InputError(f"the signal cannot be coded: {reason}")
    if values.dtype.name not in DTYPES:
        raise InputError(f"values of type {values.dtype} cannot be coded")
    if side.get("suffix") == modality.suffixes[0].encode():
        del side["suffix"]
    is_missing = None
    if "missing" in side:
        bits = np.unpackbits(np.frombuffer(side["missing"], np.uint8), count=values.size)
        is_missing = bits.view(bool).reshape(values.shape)
    if len(marks := no_data_of(signal)):
        is_missing = np.isin(values, marks)
    bound = _largest_error(modality, signal, limit, ends_of(values, is_missing) if limit.value else [])
    unit, relative = (1.0, Relative()) if limit.kind == RELATIVE and bound else (modality.value_unit(signal), None)
    coded = write_array(values, bound / unit, tables.prior, is_missing, list(marks), 0, effort, relative)
    model, stated = tables.identity if coded.uses_prior else b"", -bound if relative else bound
    header = Header(model, BOUNDED, 0, values.shape, values.dtype.name, modality=modality.name, max_error=stated)
    data = pack(
        header,
        write_side(side, values),
        [coded.data],
        oldest=max(oldest_version(side), coded.version, 3 * bool(relative)),
    )
    return Encoded(data, coded.max_error and coded.max_error * unit)
