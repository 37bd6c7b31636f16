"""Fields in NetCDF files. Every map of one variable is an item."""

import json
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from mscn_fast.errors import FormatError, InputError, MscnWarning
from mscn_fast.extras import require
from mscn_fast.netcdf import reading
from mscn_fast.netcdf.conventions import Numbers
from mscn_fast.netcdf.from_xarray import is_xarray
from mscn_fast.netcdf.roles import chosen_variables, plane_of, same_units
from mscn_fast.netcdf.schema import Schema, Variable
from mscn_fast.signals.arrays import write_array
from mscn_fast.signals.field_layout import (
    as_items,
    degrees_of,
    describe,
    description_of,
    from_a_file,
    sphere_points,
    with_gaps,
)
from mscn_fast.signals.modality import Modality
from mscn_fast.signals.signal import Array, SideData, Signal

_RANGE_SLACK = 0.25  # of the training range, at each end


def _missing(side: SideData, shape: tuple[int, ...]) -> Array:
    bits, count = np.frombuffer(side["missing"], np.uint8), int(np.prod(shape))
    if len(bits) != -(-count // 8):
        raise FormatError("the mask of missing values does not match the field's size")
    return np.unpackbits(bits, count=count).astype(bool).reshape(shape)


def _nearest(values: Array, grid: tuple[int, ...]) -> Array:
    rows, columns = (np.arange(new) * old // new for new, old in zip(grid, values.shape[1:3], strict=True))
    return values[:, rows][:, :, columns]


def _with_axes(side: SideData, axes: list[Array]) -> SideData:
    description = description_of(side)
    for name, degrees in zip(description["axes"], axes, strict=True):
        description["coords"][name].update({"data": degrees.tolist(), "dtype": "float64"})
    return side | {"netcdf": json.dumps(description).encode()}


class SphereFields(Modality):
    """Points are unit vectors, so neither the order of latitudes nor the first longitude matters."""

    name = "field"
    suffixes = reading.SUFFIXES
    preset = "fields"

    @property
    def inputs(self) -> int:
        return 3

    def variables(self, schema: Schema, names: tuple[str, ...] = ()) -> list[Variable]:
        """Those to code with loss."""
        names = names or tuple(filter(None, [self.config.variable]))
        return chosen_variables(schema, names, self.config.quantity)

    def read(self, path: Path) -> Signal:
        with reading.opened(path) as source:
            if not (chosen := self.variables(source.schema)):
                raise InputError("the file has no variable with numbers, apart from coordinates")
            variable, numbers, plane = chosen[0], Numbers(chosen[0]), plane_of(source.schema, chosen[0])
            values = numbers.unpacked(source.stored(variable, variable.whole).view(numbers.dtype))
            return with_gaps(as_items(values, plane), describe(source, variable, plane))

    def from_memory(self, source: Any) -> Signal:
        if not is_xarray(source):
            raise InputError("a field must be a NetCDF file or an xarray object; with max_error, any array will do")
        return self.read(source)

    def quantity(self, signal: Signal) -> tuple[str, str]:
        description = description_of(signal.side)
        return description["name"], str(description["attrs"].get("units", ""))

    def check_match(self, signal: Signal) -> None:
        (name, units), config = self.quantity(signal), self.config
        low, high = config.value_range or (0.0, 1.0)
        least, most = (float(end.reduce(signal.values, None)) for end in (np.fmin, np.fmax))
        slack = _RANGE_SLACK * (high - low)
        if least < low - slack or most > high + slack or not same_units(units, config.units):
            own = f"{config.quantity or 'values'} from {low:.4g} to {high:.4g} {config.units}".strip()
            found = f"{name} runs from {least:.4g} to {most:.4g} {units}".strip()
            raise InputError(f"the model is for {own}, but {found}; use another model, or give a largest error")

    def to_memory(self, signal: Signal) -> Array:
        description = description_of(signal.side)
        with from_a_file():
            mapped = len(description["dims"]) - len(description["leading"])
            values = signal.values.reshape(*description["leading"], *signal.grid[-mapped:])
            return values.transpose([description["stored"].index(name) for name in description["dims"]])

    @from_a_file()
    def to_xarray(self, signal: Signal) -> Any:
        description = description_of(signal.side)
        coords = {
            name: (coord["dims"], np.asarray(coord["data"], coord["dtype"]), coord["attrs"])
            for name, coord in description["coords"].items()
        }
        variables = {description["name"]: (description["dims"], self.to_memory(signal), description["attrs"])}
        return require("xarray", "climate").Dataset(variables, coords, description["file_attrs"])

    @from_a_file()
    def write(self, signal: Signal, path: Path) -> None:
        if path.suffix.lower() == ".npy":
            return write_array(self.to_memory(signal), {}, path)
        require("netCDF4", "climate")
        with reading.LIBRARY_LOCK:
            self.to_xarray(signal).to_netcdf(path, engine="netcdf4")

    def prepare(self, signal: Signal) -> Signal:
        """`resize` keeps every n-th row and column."""
        if not self.config.resize or self.config.resize == signal.grid:
            return signal
        strides = [max(1, round(old / new)) for old, new in zip(signal.grid, self.config.resize, strict=True)]
        axes = [axis[::stride] for axis, stride in zip(degrees_of(description_of(signal.side)), strides, strict=False)]
        return with_gaps(signal.values[:, :: strides[0], :: strides[1]], _with_axes(signal.side, axes)["netcdf"])

    def items(self, signal: Signal) -> list[Signal]:
        description = description_of(signal.side)
        plane = description["stored"][len(description["leading"]) :]
        axes = {name: description["coords"][name] for name in description["axes"]}
        text = json.dumps(
            {**description, "dims": plane, "stored": plane, "leading": [], "coords": axes, "file_attrs": {}}
        )
        return [with_gaps(item.values, text.encode()) for item in signal.items()]

    def coordinates(self, grid: tuple[int, ...], side: SideData) -> Tensor:
        return sphere_points(side.get("netcdf", b""), grid)

    def restore(self, signal: Signal) -> Signal:
        if "missing" not in signal.side:
            return signal
        return replace(signal, values=np.where(_missing(signal.side, signal.values.shape), np.nan, signal.values))

    @from_a_file()
    def scaled_side(
        self, side: SideData, shape: tuple[int, ...], dtype: np.dtype[Any], grid: tuple[int, ...]
    ) -> SideData:
        description = description_of(side)
        if len(description["dims"]) - len(description["leading"]) < 2:
            raise InputError("an unstructured grid has no cells between its own, so it decodes only at scale 1")
        if not description["axes"]:
            warnings.warn(
                "a grid that is coded by index has no coordinates at another scale", MscnWarning, stacklevel=2
            )
        axes = [
            np.interp(np.linspace(0, len(axis) - 1, length), np.arange(len(axis)), np.unwrap(axis, period=360))
            for axis, length in zip(degrees_of(description), grid, strict=False)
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
        shade = super().picture(item)[..., 0]
        if axes := degrees_of(description_of(item.side)):
            shade = shade[np.argsort(-axes[0])][:, np.argsort((axes[1] + 180) % 360)]
        ramp = [(20, 245, 170), (50, 245, 20), (140, 235, 30)]  # blue through white to red, a row a channel
        return np.stack([np.interp(shade, (0, 170, 255), stops) for stops in ramp], -1).astype(np.uint8)
