"""The `.mscn` container; docs/formats.md specifies it. Needs neither torch nor NumPy."""

import binascii
import math
import struct
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from mscn_fast.core.limits import MOST_POINTS, MOST_SIDE_BYTES, MOST_VALUES
from mscn_fast.core.wire import Reader, inflated, sized, varint
from mscn_fast.errors import FormatError, InputError

MAGIC = b"MSC"
VERSION = 3
BOUNDED, WEBP = "bounded", "webp"  # these need no network
QUANTISERS = {"uniform": 0, "context": 1, BOUNDED: 2, WEBP: 3}  # their numbers in a file, which never change
# A quantiser's number has these in its place. The first two check only the file as a whole.
_ARCHIVE_STARTS = MAGIC + b"\2\4", MAGIC + b"\3\4", MAGIC + b"\3\5"
ARCHIVE_START = _ARCHIVE_STARTS[-1]
_MODALITIES = ("image", "field", "voxels", "sdf", "scene", "array")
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
_HAS_SIDE, _HAS_DETAIL, _HAS_TILT = 1 << 5, 1 << 6, 1 << 7
_LARGEST_TILT = 24
_HAS_BOUND, _HAS_MODEL = 1 << 6, 1 << 7  # without a network
# The short form has its flags in the version's byte.
_SHORT, _SHORT_GREY, _SHORT_SQUARE, _SHORT_DETAIL = 1 << 5, 1 << 2, 1 << 3, 1 << 4
_MOST_SHORT_BYTES = 256
_MOST_DIMENSIONS, MOST_ARRAY_DIMENSIONS = 6, 32
_DEFLATE_RATIO = 1032  # the most that deflate can shrink anything


@dataclass(frozen=True)
class Header:
    model: bytes  # the first four bytes of the model's digest; empty if the file needs none
    quantiser: str
    setting: int  # bits, or the step-size index
    shape: tuple[int, ...]  # count, *grid, channels
    dtype: str
    detail: bool = False  # each tile's stream is followed by one of detail
    modality: str = ""  # where no network is used, the file names it
    max_error: float = 0.0  # below zero, it is minus a relative bound
    tilt: int = 0  # with one, step sizes differ from patch to patch, and grow with the frequency

    @property
    def uses_network(self) -> bool:
        return self.quantiser not in (BOUNDED, WEBP)


def is_archive(start: bytes | bytearray | memoryview) -> bool:
    return bytes(start).startswith(_ARCHIVE_STARTS)


def why_too_large(shape: Sequence[int]) -> str | None:
    if math.prod(shape[:-1]) > MOST_POINTS or math.prod(shape) > MOST_VALUES:
        return f"its shape {list(shape)} is over the limit of {MOST_POINTS:,} points or {MOST_VALUES:,} values"
    return None if all(shape) else "it is empty"


def why_too_large_to_bound(shape: Sequence[int]) -> str | None:
    if math.prod(filter(None, shape)) > MOST_VALUES or len(shape) > MOST_ARRAY_DIMENSIONS + 2:
        return (
            f"its shape {list(shape[1:-1])} is over the limit of {MOST_VALUES:,} values or {MOST_ARRAY_DIMENSIONS} axes"
        )
    return None


def pack_side(side: Mapping[str, bytes]) -> bytes:
    if not side:
        return b""
    plain = b"".join(sized(name.encode()) + sized(content) for name, content in sorted(side.items()))
    if len(plain) > MOST_SIDE_BYTES:
        raise InputError(f"the alpha plane and metadata are over the limit of {MOST_SIDE_BYTES:,} bytes")
    return varint(len(plain)) + sized(zlib.compress(plain, wbits=-15))


def _short_checksum(body: bytes) -> bytes:
    return (binascii.crc_hqx(body, 0xFFFF) ^ 0xFFFF).to_bytes(2, "big")


def _pack_short(header: Header, payload: bytes) -> bytes:
    _, height, width, channels = header.shape
    flags = _SHORT | QUANTISERS[header.quantiser] | _SHORT_GREY * (channels == 1)
    flags |= _SHORT_SQUARE * (height == width) | _SHORT_DETAIL * header.detail
    shape = varint(height) + varint(width) * (height != width)
    body = b"".join([MAGIC, bytes([flags]), header.model, header.setting.to_bytes(2, "little"), shape, payload])
    return body + _short_checksum(body)


def _network_fields(header: Header, version: int, flags: int) -> list[bytes]:
    flags |= _HAS_DETAIL * header.detail | _HAS_TILT * bool(header.tilt)
    version, tilt = (3, bytes([header.tilt])) if header.tilt else (version, b"")
    return [bytes([version, flags]), header.model, header.setting.to_bytes(2, "little"), tilt]


def _other_fields(header: Header, version: int, flags: int) -> list[bytes]:
    flags |= _HAS_BOUND * bool(header.max_error) | _HAS_MODEL * bool(header.model)
    name = header.modality.encode()
    is_known = header.modality in _MODALITIES
    modality = varint(_MODALITIES.index(header.modality)) if is_known else varint(len(_MODALITIES) + len(name)) + name
    bound = struct.pack("<d", header.max_error) if header.max_error else b""
    return [bytes([max(2, version), flags]), header.model, bound, modality]


def pack(header: Header, packed_side: bytes, streams: Sequence[bytes], newest: int = 1, oldest: int = 1) -> bytes:
    """The file gets the `oldest` version that it may have, unless it gains from a later one, up to the `newest`."""
    count, *grid, channels = header.shape
    payload = b"".join([*map(sized, streams[:-1]), streams[-1]])
    if count == 1 and len(grid) == 2 and header.dtype == "uint8" and channels in (1, 3):
        may_be_short = newest > 1 and not packed_side and header.uses_network and not header.tilt
        if may_be_short and len(short := _pack_short(header, payload)) <= _MOST_SHORT_BYTES:
            return short
        form, numbers = _RGB if channels == 3 else _GREY, grid
    else:
        form, numbers = _ANY, [DTYPES.index(header.dtype), len(grid), *header.shape]
    flags = QUANTISERS[header.quantiser] | form << 3 | _HAS_SIDE * bool(packed_side)
    fields = (_network_fields if header.uses_network else _other_fields)(header, oldest, flags)
    body = b"".join([MAGIC, *fields, *map(varint, numbers), packed_side, payload])
    return body + zlib.crc32(body).to_bytes(4, "little")


def _read_shape(reader: Reader, form: int, allowed: range) -> tuple[tuple[int, ...], str]:
    if form != _ANY:
        return (1, reader.number(), reader.number(), 3 if form == _RGB else 1), "uint8"
    dtype, dimensions = reader.number(), reader.number()
    if dtype >= len(DTYPES) or dimensions not in allowed:
        raise FormatError("the file names a value type or a number of dimensions that this version does not know")
    return tuple(reader.number() for _ in range(dimensions + 2)), DTYPES[dtype]


def _quantiser(index: int, version: int) -> str:
    name = next((name for name, number in QUANTISERS.items() if number == index), None)
    if name is None or (version == 1 and name in (BOUNDED, WEBP)):
        raise FormatError("the file uses a quantiser that this version does not know")
    return name


def _read_header(reader: Reader, version: int, flags: int) -> Header:
    if not 1 <= version <= VERSION:
        raise FormatError(f"the file has format version {version}; upgrade mscn_fast, which reads up to {VERSION}")
    quantiser, form = _quantiser(flags & 7, version), flags >> 3 & 3
    uses_network = quantiser not in (BOUNDED, WEBP)
    if form > _ANY or (uses_network and flags & _HAS_TILT and version < 3):
        raise FormatError("the file uses a feature that this version does not know")
    if uses_network:
        model, setting = reader.take(4), int.from_bytes(reader.take(2), "little")
        tilt = reader.take(1)[0] if flags & _HAS_TILT else 0
        if flags & _HAS_TILT and not 1 <= tilt <= _LARGEST_TILT:
            raise FormatError(f"the file is damaged: it claims a tilt of {tilt}")
        shape, dtype = _read_shape(reader, form, range(1, _MOST_DIMENSIONS + 1))
        return Header(model, quantiser, setting, shape, dtype, bool(flags & _HAS_DETAIL), tilt=tilt)
    model = reader.take(4) if flags & _HAS_MODEL else b""
    max_error = struct.unpack("<d", reader.take(8))[0] if flags & _HAS_BOUND else 0.0
    index, known = reader.number(), len(_MODALITIES)
    modality = _MODALITIES[index] if index < known else reader.take(index - known).decode(errors="replace")
    shape, dtype = _read_shape(reader, form, range(MOST_ARRAY_DIMENSIONS + 1))
    return Header(model, quantiser, 0, shape, dtype, False, modality, max_error)


def _read_short_header(reader: Reader, flags: int) -> Header:
    model, setting = reader.take(4), int.from_bytes(reader.take(2), "little")
    height = reader.number()
    shape = 1, height, height if flags & _SHORT_SQUARE else reader.number(), 1 if flags & _SHORT_GREY else 3
    return Header(model, _quantiser(flags & 3, 1), setting, shape, "uint8", bool(flags & _SHORT_DETAIL))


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
        reader = Reader(body[len(MAGIC) :])
        self.version = 2 if is_short else reader.take(1)[0]
        flags = reader.take(1)[0]
        self.header = _read_short_header(reader, flags) if is_short else _read_header(reader, self.version, flags)
        too_large = why_too_large_to_bound if self.header.quantiser == BOUNDED else why_too_large
        if reason := too_large(self.header.shape):
            raise FormatError(f"the file is refused: {reason}")
        has_side = not is_short and flags & _HAS_SIDE
        self._side_size, self.packed_side = (reader.number(), reader.sized()) if has_side else (0, b"")
        if self._side_size > min(MOST_SIDE_BYTES, _DEFLATE_RATIO * len(self.packed_side)):
            raise FormatError("the file is refused: its side data is over the limit")
        self.payload = reader.take(reader.left)

    def side(self) -> dict[str, bytes]:
        if not self._side_size:
            return {}
        reader = Reader(inflated(self.packed_side, self._side_size))
        if reader.left != self._side_size:
            raise FormatError("the file's side data is damaged: it is not of the stated size")
        side = {}
        while reader.left:
            name = reader.sized().decode(errors="replace")
            side[name] = reader.sized()
        return side

    def streams(self, count: int) -> list[bytes]:
        reader = Reader(self.payload)
        if 2 * count > reader.left:  # at least every other stream holds the coder's four bytes of state
            raise FormatError("the file is damaged: it is too short for the size that it claims")
        return [*(reader.sized() for _ in range(count - 1)), reader.take(reader.left)]
