"""An xarray object as a NetCDF file with the very values that it has in memory."""

from pathlib import Path
from typing import Any

import numpy as np

from mscn_fast.core.extras import require
from mscn_fast.errors import InputError, reraised
from mscn_fast.netcdf.library import created, locked
from mscn_fast.netcdf.schema import (
    CHAR,
    Attribute,
    Group,
    Schema,
    Storage,
    Variable,
    layout_of,
    slab_regions,
    slab_shape,
)

_KEPT_ENCODINGS = ("units", "calendar", "coordinates", "bounds", "grid_mapping", "char_dim_name")
_VALID = {"valid_range": "valid_range", "valid_min": "valid_max", "valid_max": "valid_min"}  # under a negative scale


def is_xarray(source: Any) -> bool:
    return hasattr(source, "coords") and hasattr(source, "to_netcdf")


def file_behind(source: Any) -> Any:
    """The path that an xarray object or a Pillow image was opened from, or None."""
    return source.encoding.get("source") if is_xarray(source) else getattr(source, "filename", None)


def _storable(attributes: dict[Any, Any]) -> dict[str, Any]:
    """NetCDF has no None, bool or dictionary; such values become text."""

    def is_storable(value: Any) -> bool:
        if isinstance(value, list | tuple) and any(np.ndim(each) for each in value):
            return False
        return np.ndim(value) < 2 and np.asarray(value).dtype.kind in "iufSU"

    def stored(value: Any) -> Any:
        if not is_storable(value):
            return str(value)
        return np.asarray(value, np.float32) if np.asarray(value).dtype == np.float16 else value

    return {str(name): stored(value) for name, value in attributes.items()}


def _attributes(attributes: dict[Any, Any]) -> list[Attribute]:
    values = {name: np.asarray(value) for name, value in _storable(attributes).items()}
    return [
        Attribute(name, layout_of(value.dtype), [value.astype(value.dtype.newbyteorder("<")).tobytes()])
        if value.dtype.kind in "iuf"
        else Attribute(name, CHAR, [" ".join(value.astype(str).ravel()).encode()])
        for name, value in values.items()
    ]


def schema_of(dataset: Any) -> Schema:
    """Of a Dataset's numeric variables, as they are in memory."""
    variables = [
        Variable(
            f"/{name}",
            list(own.dims),
            own.shape,
            layout_of(own.dtype),
            False,
            "",
            _attributes(own.attrs),
            Storage(),
            True,
        )
        for name, own in dataset.variables.items()
        if own.dtype.kind in "iuf"
    ]
    return Schema(
        "NETCDF4", [Group("/", [], [], _attributes({"coordinates": list(map(str, dataset.coords))}))], variables
    )


def _unpack_valid_range(variable: Any, before: dict[str, Any]) -> None:
    """xarray leaves it in the numbers of the file, whose encoding was `before`."""
    stored, attributes = np.dtype(before.get("dtype", "i8")), variable.attrs
    signedness = {"true": "u", "false": "i"}.get(str(before.get("_Unsigned")).lower())
    if not (signedness or before.keys() & {"scale_factor", "add_offset"}):
        return
    scale, offset, unpacked = before.get("scale_factor", 1), before.get("add_offset", 0), {}
    for key in _VALID:
        limits = np.asarray(attributes.get(key))
        if limits.dtype.kind in "iu" or limits.dtype == stored:  # others are in the unpacked units already
            if signedness and stored.kind in "iu":
                limits = limits.astype(stored).view(f"{signedness}{stored.itemsize}")
            limits = np.asarray(limits.astype(variable.dtype) * scale + offset, variable.dtype)
            unpacked[_VALID[key] if scale < 0 else key] = np.sort(limits, None)
            del attributes[key]
    attributes.update(unpacked)


def _keep_marks_of_gaps(variable: Any, before: dict[str, Any]) -> None:
    """The file's own marks, unless they were of packed numbers, or a value has become one since."""
    marks = {key: before[key] for key in ("_FillValue", "missing_value") if before.get(key) is not None}
    is_packed = before.keys() & {"scale_factor", "add_offset", "_Unsigned"}
    values = [mark for own in marks.values() for mark in np.ravel(own).astype(variable.dtype) if not np.isnan(mark)]
    if is_packed or any((variable == mark).any() for mark in values):
        marks = {"_FillValue": np.nan}
    if "_FillValue" not in variable.attrs:
        variable.encoding["_FillValue"] = marks.get("_FillValue")
    if "missing_value" in marks:
        variable.attrs["missing_value"] = marks["missing_value"]


def _without_loss(dataset: Any) -> Any:
    """Drops the encodings that would round values, such as the packing of the file that they came from."""
    dataset = dataset.copy()
    dataset.attrs = _storable(dataset.attrs)
    for variable in dataset.variables.values():
        if variable.chunks is None or variable.dtype.kind not in "iuf":
            variable.load()  # now, since xarray may need the library's lock for it
        before, variable.attrs = variable.encoding, _storable(variable.attrs)
        variable.encoding = {key: before[key] for key in _KEPT_ENCODINGS if key in before}
        if variable.dtype.kind in "MmO" and "units" in before and np.dtype(before.get("dtype", "i8")).kind == "f":
            variable.encoding["dtype"] = np.float64
        if variable.dtype == np.float16:
            variable.encoding["dtype"] = np.float32
        if variable.dtype.kind in "iuf":
            _unpack_valid_range(variable, before)
        if variable.dtype.kind == "f":
            _keep_marks_of_gaps(variable, before)
    return dataset


class _Postponed(list[tuple[Any, Any]]):
    """Stands in for xarray's writer, and only notes which values go where."""

    def add(self, source: Any, target: Any, region: Any = None) -> None:
        self.append((source, target))


def _groups_of(source: Any) -> dict[str, Any]:
    if hasattr(source, "subtree"):
        return {f"/{node.relative_to(source)}": node.to_dataset(inherit=node is source) for node in source.subtree}
    return {"/.": source if hasattr(source, "data_vars") else source.to_dataset(name=name_of(source))}


def name_of(array: Any) -> str:
    """That of a DataArray's variable."""
    return str(array.name or "field")


def write_xarray(source: Any, path: Path) -> None:
    """From a DataArray, a Dataset or a DataTree. `to_netcdf` would use the library without its lock."""
    store_class, writes = require("xarray.backends", "climate").NetCDF4DataStore, _Postponed()
    faults = ValueError, TypeError, NotImplementedError, OverflowError, AttributeError, RuntimeError
    with reraised(InputError, "NetCDF cannot hold this xarray object", *faults):
        groups = {name: _without_loss(dataset) for name, dataset in _groups_of(source).items()}
        with created(path, "NETCDF4") as file:
            with locked():
                for name, dataset in groups.items():
                    store = store_class(file if name == "/." else file.createGroup(name), mode="w", lock=False)
                    unlimited = set(dataset.encoding.get("unlimited_dims") or ()) & set(dataset.dims)
                    dataset.dump_to_store(store, writer=writes, unlimited_dims=unlimited)
            for values, target in writes:
                for region in slab_regions(values.shape, slab_shape(values.shape)):
                    slab = np.asarray(values[region or ...])
                    with locked():
                        target[region or ...] = slab
