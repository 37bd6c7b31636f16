"""Fields in NetCDF files. Every map of one variable is an item."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from mscn_fast.core.extras import require
from mscn_fast.core.lazy import Tensor
from mscn_fast.errors import InputError, warn
from mscn_fast.netcdf import reading
from mscn_fast.netcdf.conventions import Numbers
from mscn_fast.netcdf.from_xarray import is_xarray, write_xarray
from mscn_fast.netcdf.roles import chosen_variables, plane_of
from mscn_fast.netcdf.schema import Schema, Variable
from mscn_fast.signals.arrays.files import write_array
from mscn_fast.signals.arrays.measured import Measured
from mscn_fast.signals.fields.layout import (
    as_items,
    degrees_of,
    describe,
    description_of,
    from_a_file,
    sphere_points,
    with_gaps,
)
from mscn_fast.signals.signal import Array, SideData, Signal


def _with_axes(side: SideData, axes: list[Array]) -> SideData:
    description = description_of(side)
    for name, degrees in zip(description["axes"], axes, strict=True):
        description["coords"][name].update({"data": degrees.tolist(), "dtype": "float64"})
    return side | {"netcdf": json.dumps(description).encode()}


class SphereFields(Measured):
    """Points are unit vectors, so neither the order of latitudes nor the first longitude matters."""

    name = "field"
    suffixes = reading.SUFFIXES
    preset = "fields"
    fixed_axes, fixed_channels, noun, is_scientific = 2, (1,), "NetCDF data", True

    @classmethod
    def claims(cls, path: Path) -> bool:
        return reading.is_netcdf(path)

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
        dataset = self.to_xarray(signal)
        for variable in dataset.data_vars.values():
            variable.encoding["_FillValue"] = np.nan
        write_xarray(dataset, path)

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

    @from_a_file()
    def scaled_side(
        self, side: SideData, shape: tuple[int, ...], dtype: np.dtype[Any], grid: tuple[int, ...]
    ) -> SideData:
        description = description_of(side)
        if len(description["dims"]) - len(description["leading"]) < 2:
            raise InputError("an unstructured grid has no cells between its own, so it decodes only at scale 1")
        if not description["axes"]:
            warn("a grid that is coded by index has no coordinates at another scale")
        axes = [
            np.interp(np.linspace(0, len(axis) - 1, length), np.arange(len(axis)), np.unwrap(axis, period=360))
            for axis, length in zip(degrees_of(description), grid, strict=False)
        ]
        return _with_axes(super().scaled_side(side, shape, dtype, grid), axes)

    def picture(self, item: Signal) -> Array:
        shade = super().picture(item)[..., 0]
        if axes := degrees_of(description_of(item.side)):
            shade = shade[np.argsort(-axes[0])][:, np.argsort((axes[1] + 180) % 360)]
        ramp = [(20, 245, 170), (50, 245, 20), (140, 235, 30)]  # blue through white to red, a row a channel
        return np.stack([np.interp(shade, (0, 170, 255), stops) for stops in ramp], -1).astype(np.uint8)
