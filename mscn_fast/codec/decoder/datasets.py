"""An archive as a `Source`: any part of any variable, from the slabs that hold it. Only a network needs torch."""

import itertools
import math
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import msgspec
import numpy as np

from mscn_fast.bounded.arrays import read_array
from mscn_fast.bounded.layout import Array, Region
from mscn_fast.bounded.threads import in_parallel
from mscn_fast.codec.formats.archive import Archive, Entry, unpack_other_values
from mscn_fast.codec.formats.priors import prior_for
from mscn_fast.core.files import writing
from mscn_fast.core.limits import MOST_VALUES
from mscn_fast.core.progress import listening, tracked
from mscn_fast.errors import ConfigError, FormatError, InputError, MscnError, reraised, warn
from mscn_fast.netcdf.bounds import after_coding
from mscn_fast.netcdf.conventions import Numbers, is_numeric
from mscn_fast.netcdf.roles import MapAxes, data_variables
from mscn_fast.netcdf.schema import Variable, place_of, shape_of, slab_counts, slab_regions
from mscn_fast.netcdf.writing import write_netcdf

if TYPE_CHECKING:
    from mscn_fast.codec.decoder.network_slabs import NetworkSlabs
    from mscn_fast.signals import Modality, Signal


class DecodedDataset:
    suffix = ".nc"

    def __init__(self, archive: Archive, model: Any, device: Any = None) -> None:
        self._archive, self._model, self._device = archive, model, device
        variables = [after_coding(each, archive.entries[each.path].tolerance) for each in archive.schema.variables]
        self.schema = msgspec.structs.replace(archive.schema, variables=variables)
        self._prior = prior_for(archive.index.model, model)
        self._networks: dict[str, NetworkSlabs] = {}
        self._last: tuple[Any, Array] = None, np.empty(0)

    def _network(self, variable: Variable) -> "NetworkSlabs":
        from mscn_fast.codec.decoder.decoders import decoder_for
        from mscn_fast.codec.decoder.network_slabs import NetworkSlabs
        from mscn_fast.core.devices import decoding_device

        if variable.path not in self._networks:
            model = decoder_for(self._archive.index.model, self._model, decoding_device(self._device))
            exact = DecodedDataset(self._archive, self._model)
            exact._network = _refuse_network  # type: ignore[method-assign]
            entry = self._archive.entries[variable.path]
            plane = MapAxes(entry.axes, tuple(self.schema.variables[place] for place in entry.coordinates))
            self._networks[variable.path] = NetworkSlabs(exact, variable, plane, model)
        return self._networks[variable.path]

    def _decoded(self, variable: Variable, entry: Entry, data: memoryview, shape: tuple[int, ...]) -> Array:
        if entry.method == "network":
            with listening(None):
                return self._network(variable).decode(data, shape).view(variable.dtype)
        if not is_numeric(variable):
            return unpack_other_values(variable, data, shape)
        numbers, uses_prior = Numbers(variable), bytes(data[:1]) == b"\1"
        prior = self._prior.for_packed(numbers.scale, numbers.offset) if self._prior and uses_prior else None
        return read_array(data[1:], shape, numbers.dtype, prior).view(variable.dtype)

    def slab(self, variable: Variable, number: int, region: Region) -> Array:
        (key, values), entry = self._last, self._archive.entries[variable.path]
        if key != (variable.path, number):
            with reraised(FormatError, f"{place_of(variable, region)} is damaged", FormatError):
                values = self._decoded(variable, entry, self._archive.slab(entry, number), shape_of(region))
            self._last = (variable.path, number), values
        return values

    def _each(self, variable: Variable, slabs: list[tuple[int, Region]]) -> Iterator[tuple[Region, Array]]:
        """A network has threads of its own."""
        most = int(self._archive.entries[variable.path].method == "network")
        return in_parallel(lambda own: (own[1], self.slab(variable, *own)), slabs, most)

    def stored(self, variable: Variable, region: Region) -> Array:
        entry = self._archive.entries[variable.path]
        if math.prod(shape_of(region)) > MOST_VALUES:
            raise FormatError(
                f"{variable.label} has over {MOST_VALUES:,} values; decode it to a file, or open it with xarray"
            )
        found, counts = np.empty(shape_of(region), variable.dtype), slab_counts(variable.shape, entry.slab)
        touched = (
            range(span.start // step, -(-span.stop // step)) for span, step in zip(region, entry.slab, strict=True)
        )
        slabs = []
        for index in itertools.product(*touched) if found.size else ():
            ends = zip(index, entry.slab, variable.shape, strict=True)
            own = tuple(slice(place * step, min(length, (place + 1) * step)) for place, step, length in ends)
            slabs.append((int(np.ravel_multi_index(index, counts)) if index else 0, own))
        for own, values in self._each(variable, slabs):
            found[_overlap(own, region)] = values[_overlap(region, own)]
        return found

    def slab_shape(self, variable: Variable) -> tuple[int, ...]:
        return self._archive.entries[variable.path].slab

    def _main(self) -> Variable:
        if not self._archive.chosen:
            raise InputError("the file has no main variable; decode it to a NetCDF file, or open it with xarray")
        return self._archive.chosen[0]

    def to_memory(self) -> Array:
        """The first chosen variable in its units. Integers stay so unless some are missing."""
        variable = self._main()
        numbers = Numbers(variable)
        stored = self.stored(variable, variable.whole).view(numbers.dtype)
        return numbers.unpacked(stored) if numbers.is_real or numbers.is_missing(stored).any() else stored

    def _slabs(self) -> Iterator[tuple[Variable, Region, Array]]:
        for variable in self.schema.variables:
            slabs = list(enumerate(slab_regions(variable.shape, self.slab_shape(variable))))
            yield from ((variable, *own) for own in self._each(variable, slabs))

    def write(self, path: Path) -> None:
        if path.suffix.lower() == ".npy":
            self._warn_of_others("a .npy file")
            with writing(path) as file:
                return np.save(file, self.to_memory())
        total = sum(variable.size for variable in self.schema.variables)
        faults = KeyError, IndexError, TypeError, ValueError, AttributeError, OverflowError, RuntimeError
        with reraised(FormatError, "NetCDF cannot write what the file holds", *faults, spared=MscnError):
            write_netcdf(self.schema, tracked(self._slabs(), lambda slab: slab[2].size, total), path)

    def _warn_of_others(self, result: str) -> None:
        if others := [each.label for each in data_variables(self.schema) if each.path != self._main().path]:
            message = f"{result} holds only {self._main().label}, and leaves out {', '.join(others)}"
            warn(message)

    def rescaled(self, scale: float) -> tuple["Modality", "Signal"]:
        from mscn_fast.codec.model import load_model

        variable = self._main()
        entry = self._archive.entries[variable.path]
        if entry.method != "network":
            raise ConfigError("a file with a largest error decodes only at scale 1")
        self._warn_of_others("a field at another scale")
        regions = enumerate(slab_regions(variable.shape, entry.slab))
        slabs = [(self._archive.slab(entry, number), shape_of(region)) for number, region in regions]
        return load_model(self._model).modality, self._network(variable).rescaled(slabs, scale)


def _refuse_network(variable: Variable) -> Any:
    raise FormatError(f"the file is damaged: the axis {variable.label} is not stored exactly")


def _overlap(region: Region, within: Region) -> tuple[Any, ...]:
    """Their common part, counted from the start of `within`."""
    pairs = zip(region, within, strict=True)
    return *(slice(max(a.start, b.start) - b.start, min(a.stop, b.stop) - b.start) for a, b in pairs), ...
