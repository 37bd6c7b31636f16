"""An xarray object as a NetCDF file with the very values that it has in memory."""

from pathlib import Path
from typing import Any

import numpy as np

from mscn_fast.errors import InputError

_KEPT_ENCODINGS = ("units", "calendar", "coordinates", "bounds", "grid_mapping", "char_dim_name")
_VALID = ("valid_range", "valid_min", "valid_max")


def is_xarray(source: Any) -> bool:
    return hasattr(source, "coords") and hasattr(source, "to_netcdf")


def _storable(attributes: dict[Any, Any]) -> dict[str, Any]:
    """NetCDF has no None, bool or dictionary; such values become text."""

    def is_storable(value: Any) -> bool:
        if isinstance(value, list | tuple) and any(np.ndim(each) for each in value):
            return False
        return np.ndim(value) < 2 and np.asarray(value).dtype.kind in "iufSU"

    return {str(name): value if is_storable(value) else str(value) for name, value in attributes.items()}


def _without_loss(dataset: Any) -> Any:
    """Drops the encodings that would round values, such as the packing of the file that they came from."""
    dataset = dataset.copy()
    dataset.attrs = _storable(dataset.attrs)
    for variable in dataset.variables.values():
        before, variable.attrs = variable.encoding, _storable(variable.attrs)
        variable.encoding = {key: before[key] for key in _KEPT_ENCODINGS if key in before}
        if variable.dtype.kind in "MmO" and "units" in before and np.dtype(before.get("dtype", "i8")).kind == "f":
            variable.encoding["dtype"] = np.float64
        if variable.dtype.kind != "f":
            continue
        is_packed = bool(before.keys() & {"scale_factor", "add_offset"})
        if "_FillValue" not in variable.attrs:
            variable.encoding["_FillValue"] = np.nan if is_packed else before.get("_FillValue")
        if "missing_value" in before and not is_packed:
            variable.attrs["missing_value"] = before["missing_value"]
        for key in (key for key in _VALID if is_packed and np.asarray(variable.attrs.get(key)).dtype.kind in "iu"):
            limits = np.asarray(variable.attrs[key]).astype(variable.dtype)
            variable.attrs[key] = limits * before.get("scale_factor", 1) + before.get("add_offset", 0)
    return dataset


def write_xarray(source: Any, path: Path) -> None:
    """From a DataArray, a Dataset or a DataTree."""
    try:
        if hasattr(source, "map_over_datasets"):
            source = source.map_over_datasets(_without_loss)
        else:
            is_dataset = hasattr(source, "data_vars")
            source = _without_loss(source if is_dataset else source.to_dataset(name=str(source.name or "field")))
        source.to_netcdf(path, engine="netcdf4")
    except (ValueError, TypeError, NotImplementedError, OverflowError, AttributeError, RuntimeError) as error:
        raise InputError(f"NetCDF cannot hold this xarray object: {error}") from None
