"""The `.mscn` container; docs/formats.md specifies it. Needs neither torch nor NumPy."""

import binascii
import math
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from mscn_fast.errors import FormatError, InputError
from mscn_fast.limits import MOST_POINTS, MOST_SIDE_BYTES, MOST_VALUES

MAGIC = b"MSC"
VERSION = 2
QUANTISERS = ("uniform", "context")
DTYPES = (
    "uint8",
    "uint16",
    "float32",
    "float64",
    "float16",
    "bool",
    "int8",
    "int16",
    "int32",
    "int64",
    "uint32",
    "uint64",
)
_RGB, _GREY, _ANY = range(3)  # the first two are single 8-bit images
_HAS_SIDE, _HAS_DETAIL = 1 << 5, 1 << 6
# The short form has its flags in the version's byte.
_SHORT, _SHORT_GREY, _SHORT_SQUARE, _SHORT_DETAIL = 1 << 5, 1 << 2, 1 << 3, 1 << 4
_MOST_SHORT_BYTES = 256
_MOST_DIMENSIONS = 6
_DEFLATE_RATIO = 1032  # the most that deflate can shrink anything


@dataclass(frozen=True)
class Header:
    model: bytes  # the first four bytes of the model's digest
    quantiser: str
    setting: int  # bits, or the step-size index
    shape: tuple[int, ...]  # count, *grid, channels
    dtype: str
    detail: bool = False  # each tile's stream is followed by one of detail


def why_too_large(shape: Sequence[int]) -> str | None:
    if math.prod(shape[:-1]) > MOST_POINTS or math.prod(shape) > MOST_VALUES:
        return f"its shape {list(shape)} is over the limit of {MOST_POINTS:,} points or {MOST_VALUES:,} values"
    return None if all(shape) else "it is empty"


def _varint(number: int) -> bytes:
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + _varint(number >> 7)


class _Reader:
    def __init__(self, data: bytes) -> None:
        self._data, self._at = data, 0

    @property
    def left(self) -> int:
        return len(self._data) - self._at

    def take(self, count: int) -> bytes:
        if count > self.left:
            raise FormatError("the file is damaged: a field runs past its end")
        self._at += count
        return self._data[self._at - count : self._at]

    def number(self) -> int:
        value = 0
        for shift in range(0, 35, 7):
            byte = self.take(1)[0]
            value |= (byte & 127) << shift
            if byte < 128:
                return value
        raise FormatError("the file is damaged: a number is too long")

    def sized(self) -> bytes:
        return self.take(self.number())


def _sized(content: bytes) -> bytes:
    return _varint(len(content)) + content


def pack_side(side: Mapping[str, bytes]) -> bytes:
    if not side:
        return b""
    plain = b"".join(_sized(name.encode()) + _sized(content) for name, content in sorted(side.items()))
    if len(plain) > MOST_SIDE_BYTES:
        raise InputError(f"the alpha plane and metadata are over the limit of {MOST_SIDE_BYTES:,} bytes")
    return _varint(len(plain)) + _sized(zlib.compress(plain, wbits=-15))


def _short_checksum(body: bytes) -> bytes:
    return (binascii.crc_hqx(body, 0xFFFF) ^ 0xFFFF).to_bytes(2, "big")


def _pack_short(header: Header, payload: bytes) -> bytes:
    _, height, width, channels = header.shape
    flags = _SHORT | QUANTISERS.index(header.quantiser) | _SHORT_GREY * (channels == 1)
    flags |= _SHORT_SQUARE * (height == width) | _SHORT_DETAIL * header.detail
    shape = _varint(height) + _varint(width) * (height != width)
    body = b"".join([MAGIC, bytes([flags]), header.model, header.setting.to_bytes(2, "little"), shape, payload])
    return body + _short_checksum(body)


def pack(header: Header, packed_side: bytes, streams: Sequence[bytes], newest: int = 1) -> bytes:
    """`newest` is the latest version that the file may have. It gets version 1 unless it gains from a later one."""
    count, *grid, channels = header.shape
    payload = b"".join([*map(_sized, streams[:-1]), streams[-1]])
    if count == 1 and len(grid) == 2 and header.dtype == "uint8" and channels in (1, 3):
        if newest > 1 and not packed_side and len(short := _pack_short(header, payload)) <= _MOST_SHORT_BYTES:
            return short
        form, numbers = _RGB if channels == 3 else _GREY, grid
    else:
        form, numbers = _ANY, [DTYPES.index(header.dtype), len(grid), *header.shape]
    flags = QUANTISERS.index(header.quantiser) | form << 3 | _HAS_SIDE * bool(packed_side) | _HAS_DETAIL * header.detail
    fields = [
        MAGIC,
        bytes([1, flags]),
        header.model,
        header.setting.to_bytes(2, "little"),
        *map(_varint, numbers),
    ]
    body = b"".join([*fields, packed_side, payload])
    return body + zlib.crc32(body).to_bytes(4, "little")


def _read_shape(reader: _Reader, form: int) -> tuple[tuple[int, ...], str]:
    if form != _ANY:
        return (1, reader.number(), reader.number(), 3 if form == _RGB else 1), "uint8"
    dtype, dimensions = reader.number(), reader.number()
    if dtype >= len(DTYPES) or not 1 <= dimensions <= _MOST_DIMENSIONS:
        raise FormatError("the file names a value type or a number of dimensions that this version does not know")
    return tuple(reader.number() for _ in range(dimensions + 2)), DTYPES[dtype]


def _quantiser(index: int) -> str:
    if index >= len(QUANTISERS):
        raise FormatError("the file uses a quantiser that this version does not know")
    return QUANTISERS[index]


def _read_header(reader: _Reader, version: int) -> tuple[Header, bool]:
    """And whether side data follows."""
    if version != 1:
        raise FormatError(f"the file has format version {version}; upgrade mscn_fast, which reads up to {VERSION}")
    flags = reader.take(1)[0]
    if flags >> 7 or flags >> 3 & 3 > _ANY:
        raise FormatError("the file uses a feature that this version does not know")
    model, setting = reader.take(4), int.from_bytes(reader.take(2), "little")
    shape, dtype = _read_shape(reader, flags >> 3 & 3)
    return Header(model, _quantiser(flags & 7), setting, shape, dtype, bool(flags & _HAS_DETAIL)), bool(
        flags & _HAS_SIDE
    )


def _read_short_header(reader: _Reader) -> Header:
    flags, model, setting = reader.take(1)[0], reader.take(4), int.from_bytes(reader.take(2), "little")
    height = reader.number()
    shape = 1, height, height if flags & _SHORT_SQUARE else reader.number(), 1 if flags & _SHORT_GREY else 3
    return Header(model, _quantiser(flags & 3), setting, shape, "uint8", bool(flags & _SHORT_DETAIL))


class Container:
    """A file whose checksum and header are sound. The rest is unpacked on request."""

    def __init__(self, data: bytes | bytearray | memoryview) -> None:
        if not isinstance(data, bytes | bytearray | memoryview):
            raise TypeError(f"expected the bytes of a .mscn file, not {type(data).__name__}")
        data = bytes(data)
        if not data.startswith(MAGIC):
            raise FormatError("not a .mscn file, or its first bytes are damaged")
        is_short = 4 <= len(data) <= _MOST_SHORT_BYTES and data[3] >> 5 == 1
        body = data[: -2 if is_short else -4]
        checksum = _short_checksum(body) if is_short else zlib.crc32(body).to_bytes(4, "little")
        if len(data) < 8 or data[len(body) :] != checksum:
            raise FormatError("the file is damaged or cut short: its checksum does not match")
        reader = _Reader(body[len(MAGIC) :])
        self.version = 2 if is_short else reader.take(1)[0]
        self.header, has_side = (_read_short_header(reader), False) if is_short else _read_header(reader, self.version)
        if reason := why_too_large(self.header.shape):
            raise FormatError(f"the file is refused: {reason}")
        self._side_size, self.packed_side = (reader.number(), reader.sized()) if has_side else (0, b"")
        if self._side_size > min(MOST_SIDE_BYTES, _DEFLATE_RATIO * len(self.packed_side)):
            raise FormatError("the file is refused: its side data is over the limit")
        self.payload = reader.take(reader.left)

    def side(self) -> dict[str, bytes]:
        if not self._side_size:
            return {}
        inflater = zlib.decompressobj(-15)
        try:
            reader = _Reader(inflater.decompress(self.packed_side, self._side_size + 1))
        except zlib.error as error:
            raise FormatError(f"the file's side data is damaged: {error}") from None
        if reader.left != self._side_size or not inflater.eof:
            raise FormatError("the file's side data is damaged: it is not of the stated size")
        side = {}
        while reader.left:
            name = reader.sized().decode(errors="replace")
            side[name] = reader.sized()
        return side

    def streams(self, count: int) -> list[bytes]:
        reader = _Reader(self.payload)
        if 2 * count > reader.left:  # at least every other stream holds the coder's four bytes of state
            raise FormatError("the file is damaged: it is too short for the size that it claims")
        return [*(reader.sized() for _ in range(count - 1)), reader.take(reader.left)]
