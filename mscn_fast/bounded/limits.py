"""The three kinds of bound, as a caller gives them."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

from mscn_fast.errors import ConfigError

KINDS = ABSOLUTE, RELATIVE, OF_RANGE = "max_error", "max_relative_error", "max_range_error"
Given = float | Mapping[Any, float] | None  # in a mapping, the key None stands for a plain number


class Limit(NamedTuple):
    kind: str
    value: float

    @classmethod
    def checked(cls, kind: str, value: Any, name: str | None = None) -> "Limit":
        what = kind if name is None else f"the {kind} of {name}"
        if not (isinstance(value, Real) or hasattr(value, "__float__")) or not 0 <= float(value) < math.inf:
            raise ConfigError(f"{what} must be 0 or a positive number, not {value!r}")
        if kind != ABSOLUTE and float(value) >= 1:
            raise ConfigError(f"{what} is a share, so it must be below 1; for 1%, give 0.01")
        return cls(kind, float(value))

    def described(self, units: str = "") -> str:
        if self.kind == ABSOLUTE:
            return f"{self.value:.6g} {units}".strip()
        return f"{100 * self.value:.4g}% of {'each value' if self.kind == RELATIVE else 'the range'}"


EXACT = Limit(ABSOLUTE, 0.0)


def error_in_words(error: float, is_relative: bool, units: str = "") -> str:
    """Empty if the values are exact."""
    return Limit(RELATIVE if is_relative else ABSOLUTE, error).described(units) if error else ""


class Limits(NamedTuple):
    plain: Limit | None
    named: dict[str, Limit]

    @classmethod
    def of(cls, *given: Given) -> "Limits | None":
        """From what was given for each of the `KINDS`. None if that is nothing."""
        found = dict[str | None, Limit]()
        for kind, own in zip(KINDS, given, strict=True):
            if isinstance(own, Mapping) and not own:
                raise ConfigError(f"{kind} names no variable")
            for name, value in own.items() if isinstance(own, Mapping) else [(None, own)] * (own is not None):
                if not isinstance(name, str | None):
                    raise ConfigError(f"the keys of {kind} must be the names of variables, not {name!r}")
                if name in found:
                    whose = "without a variable's name" if name is None else f"for {name}"
                    raise ConfigError(f"give only one of {found[name].kind} and {kind} {whose}")
                found[name] = Limit.checked(kind, value, name)
        named = {name: limit for name, limit in found.items() if name is not None}
        return cls(found.get(None), named) if found else None


class Tolerance(NamedTuple):
    """How far a value may be from the first original: by `absolute` plus `relative` times that one's size."""

    absolute: float = 0.0
    relative: float = 0.0

    def then(self, later: "Tolerance") -> "Tolerance":
        absolute = self.absolute * (1 + later.relative) + later.absolute
        return Tolerance(absolute, self.relative + later.relative + self.relative * later.relative)

    def described(self, units: str = "") -> str:
        limits = Limit(ABSOLUTE, self.absolute), Limit(RELATIVE, self.relative)
        return " plus ".join(limit.described(units) for limit in limits if limit.value)
