"""The Zarr v3 codec `mscn`. Zarr finds it through an entry point, so readers import nothing. Needs no torch."""

import asyncio
import math
import os
import warnings
import zlib
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Self

from zarr.abc.codec import ArrayBytesCodec
from zarr.core.array_spec import ArraySpec
from zarr.core.buffer import Buffer, NDBuffer

from mscn_fast.bounded.chunks import read_chunk, write_on_lattice, write_once
from mscn_fast.bounded.layout import squeezed
from mscn_fast.codec.formats.priors import prior_for, tables_of
from mscn_fast.errors import ConfigError, FormatError, MscnWarning
from mscn_fast.files import StrPath
from mscn_fast.wire import Reader, sized

NAME = "mscn"


@dataclass(frozen=True)
class MscnCodec(ArrayBytesCodec):
    """A serializer that keeps every value within a bound.

    Args:
        max_error: The bound, in the units of the stored values. 0 is lossless.
        model: A model file whose tables make the chunks smaller. Readers need it at the same path.
        keep: Values that mark gaps, such as -999: they stay exact, and no other value becomes one.
        rewritable: Whether the bound holds however often a part of a chunk is written, as appending does. Turn it
            off for smaller chunks if each is written only once, and whole.

    Raises:
        ConfigError: The bound is negative or not finite.
    """

    is_fixed_size = False
    max_error: float
    model: str | None
    keep: tuple[float, ...]
    rewritable: bool

    def __init__(
        self, max_error: float, model: StrPath | None = None, keep: Iterable[float] = (), rewritable: bool = True
    ) -> None:
        if not 0 <= max_error < math.inf:
            raise ConfigError("max_error must be 0 or a positive number")
        if not (model is None or isinstance(model, str | os.PathLike)):
            raise ConfigError("the model must be a file, because the store records its path; use model.save first")
        object.__setattr__(self, "max_error", float(max_error))
        object.__setattr__(self, "model", None if model is None else os.fspath(model))
        object.__setattr__(self, "keep", tuple(float(value) for value in keep if math.isfinite(value)))
        object.__setattr__(self, "rewritable", bool(rewritable))

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> Self:
        return cls(**data["configuration"])

    def to_dict(self) -> dict[str, Any]:
        given = {"model": self.model, "keep": list(self.keep), "rewritable": self.rewritable}
        changed = {key: value for key, value in given.items() if value not in (None, [], True)}
        return {"name": NAME, "configuration": {"max_error": self.max_error, **changed}}

    def validate(self, *, shape: tuple[int, ...], dtype: Any, chunk_grid: Any) -> None:
        if (native := dtype.to_native_dtype()).kind not in "biuf":
            raise ConfigError(f"the mscn codec takes floats, integers and booleans, not {native}")

    def compute_encoded_size(self, input_byte_length: int, chunk_spec: ArraySpec) -> int:
        raise NotImplementedError("a chunk's size depends on its values")

    def _encode_sync(self, chunk_array: NDBuffer, chunk_spec: ArraySpec) -> Buffer:
        tables, values = tables_of(self.model), chunk_array.as_numpy_array()
        values = values.astype(values.dtype.newbyteorder("="), copy=False)
        if tables.prior is not None and not tables.prior.suits(values.shape):
            grid = list(squeezed(tables.prior.shape))
            warnings.warn(
                f"the model is not used, because a chunk is no stack of its grids {grid}", MscnWarning, stacklevel=2
            )
        write = write_on_lattice if self.rewritable else write_once
        coded = write(values, self.max_error, tables.prior, self.keep, chunk_spec.fill_value)
        body = sized(tables.identity if coded.uses_prior else b"") + coded.data
        return chunk_spec.prototype.buffer.from_bytes(body + zlib.crc32(body).to_bytes(4, "little"))

    def _decode_sync(self, chunk_bytes: Buffer, chunk_spec: ArraySpec) -> NDBuffer:
        data, dtype = chunk_bytes.to_bytes(), chunk_spec.dtype.to_native_dtype().newbyteorder("=")
        if len(data) < 6 or zlib.crc32(data[:-4]) != int.from_bytes(data[-4:], "little"):
            raise FormatError("a chunk is damaged or cut short: its checksum does not match")
        reader = Reader(data[:-4])
        prior = prior_for(reader.sized(), self.model)
        values = read_chunk(reader.take(reader.left), chunk_spec.shape, dtype, self.max_error, prior)
        return chunk_spec.prototype.nd_buffer.from_numpy_array(values)

    async def _encode_single(self, chunk_array: NDBuffer, chunk_spec: ArraySpec) -> Buffer:
        return await asyncio.to_thread(self._encode_sync, chunk_array, chunk_spec)

    async def _decode_single(self, chunk_bytes: Buffer, chunk_spec: ArraySpec) -> NDBuffer:
        return await asyncio.to_thread(self._decode_sync, chunk_bytes, chunk_spec)
