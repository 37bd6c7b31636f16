"""A field's description: its name, axes and attributes as side data, and its points on the sphere."""

import contextlib
import functools
import json
import math
from collections.abc import Iterator
from typing import Any, TypedDict

import msgspec
import numpy as np

from mscn_fast.core.lazy import Tensor, torch
from mscn_fast.errors import FormatError, InputError, MscnError, reraised
from mscn_fast.netcdf.conventions import Numbers, is_numeric
from mscn_fast.netcdf.roles import MapAxes, in_scope
from mscn_fast.netcdf.schema import Attribute, Source, Variable
from mscn_fast.signals.arrays.measured import side_for_gaps
from mscn_fast.signals.signal import Array, SideData, Signal

# These describe stored numbers or other variables, which a signal does not have.
_DROPPED_ATTRIBUTES = (
    *("bounds", "coordinates", "valid_range", "valid_min", "valid_max", "actual_range"),
    *("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned"),
)
_INDEX_LATITUDES, _INDEX_LONGITUDES = (-70, 70), (0, 280)  # clear of the poles, and of meeting itself


class Coordinate(TypedDict):
    dims: list[str]
    data: Any
    dtype: str
    attrs: dict[str, Any]


class Description(TypedDict):
    name: str
    axes: list[str]  # the latitude and longitude coordinates; none for a grid that is coded by index
    dims: list[str]
    stored: list[str]  # `dims`, with those of the map last
    leading: list[int]
    attrs: dict[str, Any]
    file_attrs: dict[str, Any]
    coords: dict[str, Coordinate]


@contextlib.contextmanager
def from_a_file() -> Iterator[None]:
    faults = KeyError, IndexError, TypeError, ValueError, AttributeError, OverflowError, RuntimeError
    with reraised(FormatError, "the field's axes or attributes are damaged", *faults, spared=MscnError):
        yield


def description_of(side: SideData) -> Description:
    with from_a_file():
        return msgspec.convert(json.loads(side["netcdf"]), Description)


def degrees_of(description: Description) -> list[Array]:
    with from_a_file():
        return [np.array([float(x) for x in description["coords"][name]["data"]]) for name in description["axes"]]


def _plain(attributes: list[Attribute]) -> dict[str, Any]:
    kept = (each for each in attributes if each.name not in _DROPPED_ATTRIBUTES and isinstance(each.layout, str))
    return {each.name: np.asarray(each.value).tolist() for each in kept}


def _coordinate(source: Source, variable: Variable, is_angle: bool) -> Coordinate:
    values, attributes = source.stored(variable, variable.whole), _plain(variable.attributes)
    if is_numeric(variable) and (numbers := Numbers(variable)).is_real:
        values = numbers.unpacked(values.view(numbers.dtype))
    if is_angle and variable.text("units").lower().startswith("rad"):
        values, attributes = np.degrees(values), attributes | {"units": "degrees"}
    if is_angle and not np.isfinite(values).all():
        raise InputError(f"the axis {variable.label!r} has missing values")
    dtype = values.dtype.name if is_numeric(variable) else "str"
    return {"dims": variable.dimensions, "data": values.tolist(), "dtype": dtype, "attrs": attributes}


def describe(source: Source, variable: Variable, plane: MapAxes, is_whole: bool = True) -> bytes:
    """Without `is_whole`, only what the network needs."""
    leading = [axis for axis in range(len(variable.shape)) if axis not in plane.axes]
    steps = {variable.dimensions[axis] for axis in leading}
    named = {*variable.dimensions, *variable.text("coordinates").split()}
    others = [
        other
        for other in reversed(in_scope(source.schema, variable))
        if is_whole and other.name in named and set(other.dimensions) <= steps
        if is_numeric(other) or other.layout == "string"
    ]
    description: Description = {
        "name": variable.name,
        "axes": [each.name for each in plane.coordinates],
        "dims": variable.dimensions,
        "stored": [variable.dimensions[axis] for axis in (*leading, *plane.axes)],
        "leading": [variable.shape[axis] for axis in leading],
        "attrs": _plain(variable.attributes),
        "file_attrs": _plain(source.schema.groups[0].attributes) if is_whole else {},
        "coords": {each.name: _coordinate(source, each, False) for each in others}
        | {each.name: _coordinate(source, each, True) for each in plane.coordinates},
    }
    return json.dumps(description).encode()


def as_items(values: Array, plane: MapAxes) -> Array:
    """[count, H, W, 1]. The cells of an unstructured grid are one row."""
    moved = np.moveaxis(values, plane.axes, range(-len(plane.axes), 0))
    return moved.reshape(-1, *(1, *moved.shape[-len(plane.axes) :])[-2:], 1)


def from_items(items: Array, shape: tuple[int, ...], plane: MapAxes) -> Array:
    leading = [length for axis, length in enumerate(shape) if axis not in plane.axes]
    moved = items.reshape(*leading, *(shape[axis] for axis in plane.axes))
    return np.moveaxis(moved, range(-len(plane.axes), 0), plane.axes)


def gap_side(gaps: Array, description: bytes) -> SideData:
    return {"netcdf": description} | side_for_gaps(gaps)


def with_gaps(values: Array, description: bytes) -> Signal:
    return Signal(values, gap_side(np.isnan(values), description))


def _index_degrees(grid: tuple[int, ...]) -> list[Array]:
    """A single row winds round the sphere, so that cells which follow each other stay near."""
    down, across = ((np.arange(length) + 0.5) / length for length in grid)
    if grid[0] == 1:
        return [np.degrees(np.arcsin(2 * across - 1)), 360 * math.sqrt(grid[1] / math.pi) * across]
    spans = (np.interp(down, (0, 1), _INDEX_LATITUDES), np.interp(across, (0, 1), _INDEX_LONGITUDES))
    return list(np.meshgrid(*spans, indexing="ij"))


@functools.lru_cache(maxsize=16)
def sphere_points(text: bytes, grid: tuple[int, ...]) -> Tensor:
    axes = degrees_of(description_of({"netcdf": text}))
    if axes and (tuple(map(len, axes)) != grid or not all(np.isfinite(axis).all() for axis in axes)):
        raise FormatError("the field's axes do not match its size, or are not finite")
    latitude, longitude = map(np.radians, np.meshgrid(*axes, indexing="ij") if axes else _index_degrees(grid))
    points = [np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)]
    with torch.inference_mode(False):
        return torch.from_numpy(np.stack(points, -1).reshape(-1, 3).astype(np.float32))
