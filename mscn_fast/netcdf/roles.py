"""Which variables of a file are its data, and which of a variable's axes span the map."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from mscn_fast.errors import InputError
from mscn_fast.netcdf.conventions import Numbers, is_numeric
from mscn_fast.netcdf.schema import Schema, Variable

_POINTERS = ("coordinates", "bounds", "climatology", "grid_mapping", "cell_measures")
_AXIS_NAMES = {"latitude": ("lat", "latitude"), "longitude": ("lon", "longitude")}
_AXIS_UNITS = {"latitude": ("north", "_n", "en"), "longitude": ("east", "_e", "ee")}  # how CF's spellings end
_STEP_NAMES = re.compile(r"t|.*time.*|step|p?lev(el)?s?|depth|height|member|number|realization", re.IGNORECASE)
_UNIT_NAMES = {r"(deg(rees?)?_?)?k(elvins?)?": "k", r"(deg(rees?)?_?|°)c(elsius)?|celsius|c": "degc", r"percent": "%"}


def _is_axis(variable: Variable, kind: str) -> bool:
    units = variable.text("units").lower()
    is_named = variable.name.lower() in _AXIS_NAMES[kind] or variable.text("standard_name") == kind
    return is_numeric(variable) and (is_named or (units.startswith("degree") and units.endswith(_AXIS_UNITS[kind])))


def data_variables(schema: Schema) -> list[Variable]:
    """The numeric variables that describe no other."""
    named = {word.split("/")[-1] for each in schema.variables for key in _POINTERS for word in each.text(key).split()}
    return [
        variable
        for variable in schema.variables
        if is_numeric(variable) and not variable.user_type and variable.name not in named
        if variable.dimensions != [variable.name] and not any(_is_axis(variable, kind) for kind in _AXIS_NAMES)
    ]


def variable_named(schema: Schema, name: str) -> Variable:
    """By its path, or by its name alone if no other has it."""
    found = [each for each in schema.variables if each.label == name.lstrip("/")]
    found = found or [each for each in schema.variables if each.name == name]
    if len(found) != 1:
        others = ", ".join(each.label for each in found or data_variables(schema) or schema.variables)
        raise InputError(f"there is {'more than one' if found else 'no'} variable {name!r}; choose from: {others}")
    if not is_numeric(found[0]) or found[0].user_type:
        raise InputError(f"the variable {name!r} holds no plain numbers, so it can only be kept exactly")
    return found[0]


def chosen_variables(schema: Schema, names: Sequence[str], own: str = "") -> list[Variable]:
    """Those that are named; or else the model's `own`, or the largest floating-point one, or the largest of all."""
    if names:
        return list({(found := variable_named(schema, name)).path: found for name in names}.values())
    candidates = data_variables(schema)
    best = max(candidates, key=lambda each: (each.name == own, Numbers(each).is_real, each.size), default=None)
    return [] if best is None else [best]


def in_scope(schema: Schema, variable: Variable) -> list[Variable]:
    """The variables of its group and those above that have only its dimensions, the nearest first."""
    lengths = set(zip(variable.dimensions, variable.shape, strict=True))
    return [
        other
        for other in sorted(schema.variables, key=lambda each: -len(each.group))
        if f"{variable.group}/".startswith(other.group.rstrip("/") + "/") and other.path != variable.path
        if set(zip(other.dimensions, other.shape, strict=True)) <= lengths
    ]


class Plane(NamedTuple):
    axes: tuple[int, ...]  # of the variable: latitude and longitude, two indices, or the cells of an unstructured grid
    coordinates: tuple[Variable, ...] = ()  # latitude and longitude, where each runs along an axis of its own


def plane_of(schema: Schema, variable: Variable) -> Plane:
    if not variable.shape or not variable.size:
        raise InputError(f"the variable {variable.label!r} is no field: its shape is {list(variable.shape)}")
    lines = [other for other in in_scope(schema, variable) if len(other.shape) == 1]
    found = [next((line for line in lines if _is_axis(line, kind)), None) for kind in _AXIS_NAMES]
    if found[0] and found[1]:
        axes = tuple(variable.dimensions.index(line.dimensions[0]) for line in (found[0], found[1]))
        return Plane(axes[:1]) if axes[0] == axes[1] else Plane(axes, (found[0], found[1]))
    times = {line.dimensions[0] for line in lines if " since " in line.text("units")}
    free = [axis for axis, name in enumerate(variable.dimensions) if not (name in times or _STEP_NAMES.fullmatch(name))]
    return Plane(tuple(free[-2:]) or (len(variable.shape) - 1,))


def _spelled_alike(units: str) -> list[str]:
    units = re.sub(r"\*\*|\^", "", units.strip().lower())
    units = re.sub(r"/\s*([a-z]+)(\d*)", lambda match: f" {match[1]}-{match[2] or 1}", units)
    name = next((name for pattern, name in _UNIT_NAMES.items() if re.fullmatch(pattern, units.replace(" ", ""))), units)
    return sorted(re.split(r"[\s.*]+", name.strip()))


def same_units(one: str, other: str) -> bool:
    """Whether they differ at most in spelling, or one is unknown."""
    return not (one and other) or _spelled_alike(one) == _spelled_alike(other)
