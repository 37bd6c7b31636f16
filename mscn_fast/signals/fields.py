"""Fields on the sphere, in NetCDF files. Every latitude-longitude slice of one variable is an item."""

import contextlib
import functools
import json
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, TypedDict

import msgspec
import numpy as np
import torch
from torch import Tensor

from mscn_fast.errors import FormatError, InputError, MscnError, MscnWarning
from mscn_fast.extras import require
from mscn_fast.signals.arrays import write_array
from mscn_fast.signals.modality import Modality
from mscn_fast.signals.signal import Array, SideData, Signal

_AXIS_NAMES = {"latitude": ("lat", "latitude"), "longitude": ("lon", "longitude")}
_AXIS_UNITS = {"latitude": ("north", "_n", "en"), "longitude": ("east", "_e", "ee")}  # how CF's spellings end
# These describe stored numbers or other variables, and would be wrong in the decoded file.
_DROPPED_ATTRIBUTES = ("bounds", "valid_range", "valid_min", "valid_max", "actual_range", "_FillValue", "missing_value")


def _find_axis(dataset: Any, kind: str) -> Any:
    for name, variable in dataset.variables.items():
        units = str(variable.attrs.get("units", "")).lower()
        named = str(name).lower() in _AXIS_NAMES[kind] or variable.attrs.get("standard_name") == kind
        if variable.ndim == 1 and (named or (units.startswith("degree") and units.endswith(_AXIS_UNITS[kind]))):
            if units.startswith("rad"):
                raise InputError(f"the {kind} axis is in radians; convert it to degrees")
            return name
    raise InputError(f"no one-dimensional {kind} axis was found")


def _attributes(owner: Any) -> dict[str, Any]:
    return {str(k): np.asarray(v).tolist() for k, v in owner.attrs.items() if k not in _DROPPED_ATTRIBUTES}


def _described(coord: Any) -> dict[str, Any]:
    values = coord.values.astype(str) if coord.dtype.kind in "MOS" else coord.values
    dtype = "str" if coord.dtype.kind in "OSU" else coord.dtype.name
    return {"dims": list(coord.dims), "data": values.tolist(), "dtype": dtype, "attrs": _attributes(coord)}


class _Coordinate(TypedDict):
    dims: list[str]
    data: Any
    dtype: str
    attrs: dict[str, Any]


class _Description(TypedDict):
    name: str
    axes: tuple[str, str]  # the latitude and longitude coordinates
    dims: list[str]
    stored: list[str]  # `dims`, with latitude and longitude last
    leading: list[int]
    attrs: dict[str, Any]
    file_attrs: dict[str, Any]
    coords: dict[str, _Coordinate]


@contextlib.contextmanager
def _from_a_file() -> Iterator[None]:
    try:
        yield
    except MscnError:
        raise
    except (KeyError, TypeError, ValueError, AttributeError, OverflowError, RuntimeError) as error:
        raise FormatError(f"the field's axes or attributes are damaged: {error}") from None


def _description(side: SideData) -> _Description:
    with _from_a_file():
        return msgspec.convert(json.loads(side["netcdf"]), _Description)


def _degrees(description: _Description) -> list[Array]:
    with _from_a_file():
        return [np.array([float(x) for x in description["coords"][name]["data"]]) for name in description["axes"]]


@functools.lru_cache(maxsize=16)
def _sphere_points(text: bytes, grid: tuple[int, ...]) -> Tensor:
    axes = _degrees(_description({"netcdf": text}))
    if tuple(map(len, axes)) != grid or not all(np.isfinite(axis).all() for axis in axes):
        raise FormatError("the field's axes do not match its size, or are not finite")
    latitude, longitude = np.meshgrid(*map(np.radians, axes), indexing="ij")
    points = [np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)]
    with torch.inference_mode(False):
        return torch.from_numpy(np.stack(points, -1).reshape(-1, 3).astype(np.float32))


def _missing(side: SideData, shape: tuple[int, ...]) -> Array:
    bits, count = np.frombuffer(side["missing"], np.uint8), int(np.prod(shape))
    if len(bits) != -(-count // 8):
        raise FormatError("the mask of missing values does not match the field's size")
    return np.unpackbits(bits, count=count).astype(bool).reshape(shape)


def _with_gaps(values: Array, description: bytes) -> Signal:
    gaps = np.isnan(values)
    return Signal(values, {"netcdf": description} | ({"missing": np.packbits(gaps).tobytes()} if gaps.any() else {}))


def _nearest(values: Array, grid: tuple[int, ...]) -> Array:
    rows, columns = (np.arange(new) * old // new for new, old in zip(grid, values.shape[1:3], strict=True))
    return values[:, rows][:, :, columns]


def _with_axes(side: SideData, axes: list[Array]) -> SideData:
    description = _description(side)
    for name, degrees in zip(description["axes"], axes, strict=True):
        description["coords"][name].update({"data": degrees.tolist(), "dtype": "float64"})
    return side | {"netcdf": json.dumps(description).encode()}


class SphereFields(Modality):
    """Points are unit vectors, so neither the order of latitudes nor the first longitude matters."""

    name = "field"
    suffixes = (".nc", ".nc4")
    preset = "fields"

    @property
    def inputs(self) -> int:
        return 3

    def read(self, path: Path) -> Signal:
        require("netCDF4", "climate")
        try:
            opened = require("xarray", "climate").open_dataset(path, decode_times=False, decode_timedelta=False)
        except (ValueError, OSError) as error:
            raise InputError(f"not a readable NetCDF file: {str(error).splitlines()[0]}") from None
        with opened as dataset:
            return self._from_dataset(dataset)

    def from_memory(self, source: Any) -> Signal:
        if not hasattr(source, "coords"):
            raise InputError(
                "a field must be a NetCDF file or an xarray object, so that it has latitudes and longitudes"
            )
        return self._from_dataset(
            source if hasattr(source, "data_vars") else source.to_dataset(name=source.name or "field")
        )

    def _from_dataset(self, dataset: Any) -> Signal:
        axes = [_find_axis(dataset, kind) for kind in _AXIS_NAMES]
        dataset = dataset.set_coords(axes)
        plane = [dataset[axis].dims[0] for axis in axes]
        names = [str(name) for name, variable in dataset.data_vars.items() if set(plane) <= set(variable.dims)]
        if plane[0] == plane[1] or not names or (self.config.variable and self.config.variable not in names):
            raise InputError(f"no variable {self.config.variable} on a latitude-longitude grid; there are: {names}")
        name = self.config.variable or max(names, key=lambda candidate: dataset[candidate].size)
        if len(names) > 1:
            others = ", ".join(other for other in names if other != name)
            warnings.warn(f"using the variable {name!r} and leaving out {others}", MscnWarning, stacklevel=2)
        variable = dataset[name]
        ordered = variable.transpose(..., *plane)
        description = {
            "name": name,
            "axes": axes,
            "dims": list(variable.dims),
            "stored": list(ordered.dims),
            "leading": list(ordered.shape[:-2]),
            "attrs": _attributes(variable),
            "file_attrs": _attributes(dataset),
            "coords": {
                str(key): _described(coord)
                for key, coord in variable.coords.items()
                if key in axes or not set(coord.dims) & set(plane)
            },
        }
        values = ordered.values.reshape(-1, *ordered.shape[-2:], 1)
        values = values.astype(values.dtype.newbyteorder("=") if values.dtype.kind == "f" else np.float32)
        return _with_gaps(values, json.dumps(description, default=str).encode())

    def to_memory(self, signal: Signal) -> Array:
        description = _description(signal.side)
        with _from_a_file():
            values = signal.values.reshape(*description["leading"], *signal.grid)
            return values.transpose([description["stored"].index(name) for name in description["dims"]])

    @_from_a_file()
    def write(self, signal: Signal, path: Path) -> None:
        if path.suffix.lower() == ".npy":
            return write_array(self.to_memory(signal), {}, path)
        require("netCDF4", "climate")
        description = _description(signal.side)
        coords = {
            name: (coord["dims"], np.asarray(coord["data"], coord["dtype"]), coord["attrs"])
            for name, coord in description["coords"].items()
        }
        variables = {description["name"]: (description["dims"], self.to_memory(signal), description["attrs"])}
        dataset = require("xarray", "climate").Dataset(variables, coords, description["file_attrs"])
        dataset.to_netcdf(path, engine="netcdf4")

    def prepare(self, signal: Signal) -> Signal:
        """`resize` keeps every n-th row and column."""
        if not self.config.resize or self.config.resize == signal.grid:
            return signal
        strides = [max(1, round(old / new)) for old, new in zip(signal.grid, self.config.resize, strict=True)]
        axes = [axis[::stride] for axis, stride in zip(_degrees(_description(signal.side)), strides, strict=True)]
        return _with_gaps(signal.values[:, :: strides[0], :: strides[1]], _with_axes(signal.side, axes)["netcdf"])

    def items(self, signal: Signal) -> list[Signal]:
        description = _description(signal.side)
        plane, axes = description["stored"][-2:], {name: description["coords"][name] for name in description["axes"]}
        text = json.dumps(
            {**description, "dims": plane, "stored": plane, "leading": [], "coords": axes, "file_attrs": {}}
        )
        return [_with_gaps(item.values, text.encode()) for item in signal.items()]

    def coordinates(self, grid: tuple[int, ...], side: SideData) -> Tensor:
        return _sphere_points(side.get("netcdf", b""), grid)

    def restore(self, signal: Signal) -> Signal:
        if "missing" not in signal.side:
            return signal
        return replace(signal, values=np.where(_missing(signal.side, signal.values.shape), np.nan, signal.values))

    @_from_a_file()
    def scaled_side(
        self, side: SideData, shape: tuple[int, ...], dtype: np.dtype[Any], grid: tuple[int, ...]
    ) -> SideData:
        axes = [
            np.interp(np.linspace(0, len(axis) - 1, length), np.arange(len(axis)), np.unwrap(axis, period=360))
            for axis, length in zip(_degrees(_description(side)), grid, strict=True)
        ]
        if "missing" in side:
            side = side | {"missing": np.packbits(_nearest(_missing(side, shape), grid)).tobytes()}
        return _with_axes(side, axes)

    def metrics(self, original: Signal, decoded: Signal) -> dict[str, float]:
        errors = np.nan_to_num(np.abs(original.values.astype(float) - decoded.values))
        present = max(1, int((~np.isnan(original.values)).sum()))
        in_units = {"rmse": float(np.sqrt(np.square(errors).sum() / present)), "max_error": float(errors.max())}
        return super().metrics(original, decoded) | in_units

    def picture(self, item: Signal) -> Array:
        latitudes, longitudes = _degrees(_description(item.side))
        shade = super().picture(item)[np.argsort(-latitudes)][:, np.argsort((longitudes + 180) % 360), 0]
        ramp = [(20, 245, 170), (50, 245, 20), (140, 235, 30)]  # blue through white to red, a row a channel
        return np.stack([np.interp(shade, (0, 170, 255), stops) for stops in ramp], -1).astype(np.uint8)
