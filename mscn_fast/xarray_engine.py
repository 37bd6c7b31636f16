"""The xarray engine `mscn`, which xarray finds through an entry point. Values are decoded when they are used."""

import os
import posixpath
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import xarray
from xarray.backends import BackendArray, BackendEntrypoint
from xarray.core import indexing

from mscn_fast.codec.decoder.datasets import DecodedDataset
from mscn_fast.codec.formats.container import MAGIC, Container
from mscn_fast.codec.formats.opening import lasting, open_coded
from mscn_fast.errors import InputError
from mscn_fast.netcdf.schema import STRING, Attribute, Variable


class _File:
    """Travels to Dask's workers as its path, its place in a file system or its bytes."""

    def __init__(self, source: Any, model: Any) -> None:
        self._source, self._model, opened = source, model, open_coded(source)
        self.content = opened if isinstance(opened, Container) else DecodedDataset(opened, model)

    def __reduce__(self) -> tuple[Any, ...]:
        return _File, (self._source, self._model)


class _LazyValues(BackendArray):
    def __init__(self, file: _File, variable: Variable) -> None:
        self._file, self._variable, self.shape, self.dtype = file, variable, variable.shape, variable.dtype

    def __getitem__(self, key: Any) -> Any:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.BASIC, self._read)

    def _read(self, key: tuple[int | slice, ...]) -> Any:
        picks = [range(length)[part] for part, length in zip(key, self.shape, strict=True)]
        spans = [range(pick, pick + 1) if isinstance(pick, int) else pick for pick in picks]
        region = tuple(slice(span[0], span[-1] + 1) if span else slice(0, 0) for span in spans)
        assert isinstance(self._file.content, DecodedDataset)
        steps = (0 if isinstance(pick, int) else slice(None, None, pick.step) for pick in picks)
        return self._file.content.stored(self._variable, region)[*steps, ...]


def _attributes(attributes: list[Attribute]) -> dict[str, Any]:
    return {attribute.name: attribute.value for attribute in attributes}


def _variable(file: _File, variable: Variable) -> xarray.Variable:
    attributes, chunks = _attributes(variable.attributes), {}
    if variable.dtype.kind == "S" and isinstance(attributes.get("_FillValue"), str):
        attributes["_FillValue"] = np.bytes_(attributes["_FillValue"].encode())
    if isinstance(file.content, DecodedDataset):
        chunks = dict(zip(variable.dimensions, file.content.slab_shape(variable), strict=True))
    encoding = {"preferred_chunks": chunks} | ({"dtype": str} if variable.layout == STRING else {})
    values = indexing.LazilyIndexedArray(_LazyValues(file, variable))
    return xarray.Variable(variable.dimensions, values, attributes, encoding)


def _single_signal(container: Container, model: Any) -> xarray.Dataset:
    from mscn_fast.codec.decoder.files import DecodedSignal, decode_files
    from mscn_fast.core.devices import HOST
    from mscn_fast.signals.fields.modality import SphereFields

    [decoded] = decode_files([container], model, 1.0, HOST)
    if isinstance(decoded, DecodedSignal) and isinstance(decoded.modality, SphereFields):
        return decoded.modality.to_xarray(decoded.signal)
    return xarray.DataArray(decoded.to_memory()).to_dataset(name="values")


def _stored_groups(source: Any, model: Any) -> dict[str, xarray.Dataset]:
    file = _File(source, model)
    if isinstance(file.content, Container):
        return {"/": _single_signal(file.content, model)}
    schema, groups = file.content.schema, {}
    for group in schema.groups:
        variables = {each.name: _variable(file, each) for each in schema.variables if each.group == group.path}
        axes = {name: variables.pop(name) for name in list(variables) if variables[name].dims == (name,)}
        groups[group.path] = xarray.Dataset(variables, xarray.Coordinates(axes, {}), _attributes(group.attributes))
        groups[group.path].encoding["unlimited_dims"] = {each.name for each in group.dimensions if each.is_unlimited}
    return groups


class MscnEngine(BackendEntrypoint):
    description = "Open .mscn files of mscn_fast"
    supports_groups = True
    open_dataset_parameters = (
        *("filename_or_obj", "drop_variables", "mask_and_scale", "decode_times", "decode_timedelta"),
        *("concat_characters", "use_cftime", "decode_coords", "group", "model", "storage_options"),
    )

    def guess_can_open(self, filename_or_obj: Any) -> bool:
        if isinstance(filename_or_obj, bytes | memoryview):
            return bytes(filename_or_obj[: len(MAGIC)]) == MAGIC
        name = getattr(filename_or_obj, "path", filename_or_obj)  # fsspec's files have one
        return isinstance(name, str | os.PathLike) and Path(name).suffix.lower() == ".mscn"

    def open_groups_as_dict(
        self,
        filename_or_obj: Any,
        *,
        group: str | None = None,
        model: Any = None,
        storage_options: Any = None,
        **decoders: Any,
    ) -> dict[str, xarray.Dataset]:
        groups = _stored_groups(lasting(filename_or_obj, storage_options), model)
        top = posixpath.join("/", (group or "").strip("/"))
        if top not in groups:
            raise InputError(f"there is no group {group!r}; choose from: {', '.join(groups)}")
        below = {path: own for path, own in groups.items() if posixpath.commonpath([path, top]) == top}
        return {
            "/" + path.removeprefix(top).lstrip("/"): xarray.decode_cf(own, **decoders) for path, own in below.items()
        }

    def open_dataset(
        self, filename_or_obj: Any, *, drop_variables: str | Iterable[str] | None = None, **options: Any
    ) -> xarray.Dataset:
        return self.open_groups_as_dict(filename_or_obj, drop_variables=drop_variables, **options)["/"]

    def open_datatree(self, filename_or_obj: Any, **options: Any) -> xarray.DataTree:
        groups = self.open_groups_as_dict(filename_or_obj, **options)
        return xarray.DataTree.from_dict({path: _with_indexes(own) for path, own in groups.items()})


def _with_indexes(dataset: xarray.Dataset) -> xarray.Dataset:
    return dataset.assign_coords({name: own.variable for name, own in dataset.coords.items() if own.dims == (name,)})
