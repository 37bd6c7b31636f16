"""Which variable gets which bound, and the attributes that tell later readers of it."""

import math
from collections.abc import Mapping, Sequence

import msgspec
import numpy as np

from mscn_fast.bounded.limits import ABSOLUTE, OF_RANGE, RELATIVE, Limit, Limits, Tolerance
from mscn_fast.errors import ConfigError, warn
from mscn_fast.netcdf.roles import chosen_variables, data_variables, variable_named
from mscn_fast.netcdf.schema import Attribute, Schema, Variable

ATTRIBUTES = f"mscn_{ABSOLUTE}", f"mscn_{RELATIVE}"


def limits_by_variable(
    schema: Schema, limits: Limits, names: Sequence[str] = (), own: str = ""
) -> list[tuple[Variable, Limit]]:
    """A plain number holds for the `names`. Without any it is for the main variable, or as a share of range for all."""
    found = dict[str, tuple[Variable, Limit]]()
    for name, limit in limits.named.items():
        if (variable := variable_named(schema, name)).path in found:
            raise ConfigError(f"{variable.label} is given two bounds")
        found[variable.path] = variable, limit
    is_for_all = limits.plain is not None and limits.plain.kind == OF_RANGE and not names
    others = data_variables(schema) if is_for_all else chosen_variables(schema, names, own)
    if limits.plain is not None:
        return list(({each.path: (each, limits.plain) for each in others} | found).values())
    if missing := [each.label for each in others if names and each.path not in found]:
        raise ConfigError(f"{', '.join(missing)} has no bound; give it one, or a plain number for all that are named")
    return list(found.values())


def recorded(attributes: Mapping[str, object]) -> Tolerance:
    """What earlier codings have done to a variable."""
    given = (attributes.get(name) for name in ATTRIBUTES)
    numbers = (float(x) if isinstance(x, int | float | np.number) else 0.0 for x in given)
    return Tolerance(*(number if 0 < number < math.inf else 0.0 for number in numbers))


def recorded_for(variable: Variable) -> Tolerance:
    return recorded({name: variable.get(name) for name in ATTRIBUTES})


def as_attributes(tolerance: Tolerance) -> dict[str, float]:
    return {name: value for name, value in zip(ATTRIBUTES, tolerance, strict=True) if value}


def after_coding(variable: Variable, added: Tolerance) -> Variable:
    """With the attributes for its earlier errors and this one together."""
    if not any(added):
        return variable
    own = as_attributes(recorded_for(variable).then(added))
    kept = [each for each in variable.attributes if each.name not in own]
    new = [Attribute(name, "<f8", [np.array(value, "<f8").tobytes()]) for name, value in own.items()]
    return msgspec.structs.replace(variable, attributes=kept + new)


def warn_of_earlier_loss(name: str, units: str, earlier: Tolerance, added: Tolerance) -> None:
    if any(earlier) and any(added):
        before, now, both = (each.described(units) for each in (earlier, added, earlier.then(added)))
        warn(f"{name} was already coded within {before}; with {now} more, it is within {both} of the first original")
