"""The slabs of a NetCDF variable that went through the network."""

import numpy as np

from mscn_fast.bounded.arrays import read_array
from mscn_fast.codec.decoder.parsing import ParsedFile
from mscn_fast.codec.decoder.synthesis import synthesise
from mscn_fast.codec.for_decoding import Decoder
from mscn_fast.codec.formats.container import Container
from mscn_fast.core.wire import Reader
from mscn_fast.errors import FormatError
from mscn_fast.netcdf.conventions import Numbers
from mscn_fast.netcdf.roles import MapAxes
from mscn_fast.netcdf.schema import Source, Variable
from mscn_fast.signals import Signal
from mscn_fast.signals.fields.layout import as_items, describe, from_items, gap_side
from mscn_fast.signals.signal import Array


class NetworkSlabs:
    """The `source` gives the axes, which are stored exactly."""

    def __init__(self, source: Source, variable: Variable, plane: MapAxes, model: Decoder) -> None:
        self.source, self.variable, self._model = source, variable, model
        self.numbers, self.plane = Numbers(variable), plane
        self.description = describe(source, variable, self.plane, is_whole=False)

    def _parts(self, data: bytes | memoryview, shape: tuple[int, ...]) -> tuple[Array, Array, Array, Container]:
        reader, dtype = Reader(data), self.numbers.dtype
        ends = np.frombuffer(reader.take(2 * dtype.itemsize), dtype.newbyteorder("<"))
        is_apart = read_array(reader.sized(), shape, np.dtype(bool), None)
        apart = read_array(reader.sized(), (int(is_apart.sum()),), dtype, None)
        container = Container(reader.take(reader.left))
        if (
            container.header.shape != as_items(is_apart, self.plane).shape
            or np.dtype(container.header.dtype).kind != "f"
        ):
            raise FormatError("the file is damaged: a slab is not of its shape")
        return ends, is_apart, apart, container

    def _signal(self, container: Container, is_apart: Array, description: bytes, scale: float) -> Signal:
        parsed = ParsedFile.open(container, self._model, gap_side(as_items(is_apart, self.plane), description))
        with self._model.working():
            return synthesise(self._model, parsed, parsed.codes(self._model), scale)

    def decode(self, data: bytes | memoryview, shape: tuple[int, ...]) -> Array:
        """The stored numbers."""
        ends, is_apart, apart, container = self._parts(data, shape)
        values = from_items(self._signal(container, is_apart, self.description, 1.0).values, shape, self.plane)
        stored = self.numbers.packed(values, ends)
        stored[is_apart] = apart
        return stored

    def rescaled(self, slabs: list[tuple[memoryview, tuple[int, ...]]], scale: float) -> Signal:
        """The whole variable at another scale, from each slab's bytes and shape."""
        description, parts = describe(self.source, self.variable, self.plane), []
        for data, shape in slabs:
            ends, is_apart, _, container = self._parts(data, shape)
            signal = self._signal(container, is_apart, description, scale)
            parts.append(np.clip(signal.values, *np.sort(self.numbers.unpacked(ends))))
        return Signal(np.concatenate(parts), {"netcdf": signal.side["netcdf"]})
