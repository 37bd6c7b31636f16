"""All that a NetCDF file holds, apart from its variables' values."""

import itertools
import math
import posixpath
from typing import Annotated, Any, Literal, Protocol

import msgspec
import numpy as np

from mscn_fast.bounded.layout import Array, Region

Length = Annotated[int, msgspec.Meta(ge=0)]
Layout = Any  # a NumPy type's name, such as "<f4", or a compound's [name, layout, shape] for each member
CHAR, STRING = "char", "string"
SLAB_VALUES = 5 << 17  # two cores decode so many in about 20 ms; fewer would cost over 5% more bytes


def layout_of(dtype: np.dtype[Any]) -> Layout:
    if dtype.names is None:
        return dtype.newbyteorder("<").str
    return [[name, layout_of(dtype[name].base), list(dtype[name].shape)] for name in dtype.names]


def dtype_of(layout: Layout) -> np.dtype[Any]:
    """Little-endian, and without padding."""
    if not isinstance(layout, str):
        return np.dtype([(name, dtype_of(member), tuple(shape)) for name, member, shape in layout])
    if not (layout[:1] in "<|" and layout[1:2] in "iufS" and layout[2:].isdecimal() and int(layout[2:])):
        raise ValueError(f"{layout!r} is no type of NetCDF's")
    return np.dtype(layout)


class Part(msgspec.Struct, array_like=True, frozen=True):
    pass


class Attribute(Part, frozen=True):
    name: str
    layout: Layout  # or CHAR, or STRING
    content: list[bytes]  # one entry, except for strings

    @property
    def value(self) -> Any:
        """As netCDF4 gives it."""
        if self.layout in (CHAR, STRING):
            texts = [text.decode(errors="replace") for text in self.content]
            return texts[0] if len(texts) == 1 else texts
        numbers = np.frombuffer(self.content[0], dtype_of(self.layout))
        return numbers[0] if len(numbers) == 1 else numbers


class Dimension(Part, frozen=True):
    name: str
    length: Length
    is_unlimited: bool


class UserType(Part, frozen=True):
    name: str
    kind: Literal["enum", "vlen", "compound"]
    layout: Layout
    members: dict[str, str]  # an enum's numbers, in decimal


class Group(Part, frozen=True):
    path: str
    dimensions: list[Dimension]
    types: list[UserType]
    attributes: list[Attribute]


class Storage(Part, frozen=True):
    is_filled: bool = True
    is_big_endian: bool = False
    chunks: list[Length] = []
    deflate_level: int = 0
    shuffles: bool = False
    has_checksum: bool = False


class Variable(Part, frozen=True, omit_defaults=True):
    path: str
    dimensions: list[str]
    shape: tuple[Length, ...]
    layout: Layout  # or STRING
    is_ragged: bool  # each value is a string, or an array of its own
    user_type: str  # its path, or empty
    attributes: list[Attribute]
    storage: Storage
    is_from_memory: bool = False  # from xarray, to which a valid range and the default fill mean nothing

    @property
    def name(self) -> str:
        return posixpath.basename(self.path)

    @property
    def group(self) -> str:
        return posixpath.dirname(self.path)

    @property
    def label(self) -> str:
        return self.path.lstrip("/")

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(object) if self.is_ragged else dtype_of(self.layout)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def whole(self) -> Region:
        return tuple(slice(0, length) for length in self.shape)

    def get(self, attribute: str, default: Any = None) -> Any:
        return next((each.value for each in self.attributes if each.name == attribute), default)

    def text(self, attribute: str) -> str:
        return value if isinstance(value := self.get(attribute), str) else ""


class Schema(Part, frozen=True):
    format: str
    groups: list[Group]  # each after its parent
    variables: list[Variable]


class Source(Protocol):
    """A NetCDF file, or the `.mscn` file of one."""

    schema: Schema

    def stored(self, variable: Variable, region: Region) -> Array:
        """The values as the file holds them: neither masked nor unpacked. Slices have a start and a stop."""


def slab_shape(shape: tuple[int, ...], whole_axes: tuple[int, ...] = (), most: int = 0) -> tuple[int, ...]:
    """As many leading steps as fit in memory with ease; if one is too large, a part of one."""
    slab = [max(1, length) if axis in whole_axes else 1 for axis, length in enumerate(shape)]
    for axis in reversed(range(len(shape))):
        if axis not in whole_axes:
            fitting = max(1, (most or SLAB_VALUES) // math.prod(slab))
            slab[axis] = max(1, math.ceil(shape[axis] / max(1, math.ceil(shape[axis] / fitting))))
            if slab[axis] < shape[axis]:
                break
    return tuple(slab)


def slab_counts(shape: tuple[int, ...], slab: tuple[int, ...]) -> list[int]:
    return [-(-length // step) for length, step in zip(shape, slab, strict=True)]


def slab_regions(shape: tuple[int, ...], slab: tuple[int, ...]) -> list[Region]:
    if not all(shape):
        return []
    spans = (
        [slice(start, min(length, start + step)) for start in range(0, length, step)]
        for length, step in zip(shape, slab, strict=True)
    )
    return list(itertools.product(*spans))


def place_of(variable: Variable, region: Region) -> str:
    """For a message."""
    spans = (f"{name} {span.start}:{span.stop}" for name, span in zip(variable.dimensions, region, strict=True))
    return f"{variable.label}[{', '.join(spans)}]" if region else variable.label


def shape_of(region: Region) -> tuple[int, ...]:
    return tuple(span.stop - span.start for span in region)
