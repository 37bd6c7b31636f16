"""From whatever holds a `.mscn` file to its checked header or index. Needs no torch."""

import math
import mmap
import os
from typing import IO, TYPE_CHECKING, Union

from mscn_fast.codec.formats.container import ARCHIVE_START, Container
from mscn_fast.errors import ConfigError, FormatError
from mscn_fast.files import StrPath

if TYPE_CHECKING:
    from mscn_fast.codec.formats.archive import Archive

MscnFileLike = bytes | bytearray | memoryview | StrPath | IO[bytes]
Opened = Union[Container, "Archive"]
_MAPPED_FROM = 1 << 24  # bytes


def content_of(coded: MscnFileLike) -> bytes | bytearray | memoryview:
    """A large file is mapped, not read."""
    if isinstance(coded, str | os.PathLike):
        with open(coded, "rb") as file:
            if os.fstat(file.fileno()).st_size < _MAPPED_FROM:
                return file.read()
            return memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))
    content = coded.read() if hasattr(coded, "read") else coded
    if not isinstance(content, bytes | bytearray | memoryview):
        raise TypeError(f"expected a .mscn file's bytes, its path or a binary file, not {type(content).__name__}")
    return content


def points_of(opened: Opened) -> int:
    if isinstance(opened, Container):
        return math.prod(opened.header.shape[:-1])
    return sum(variable.size for variable in opened.schema.variables)


def open_coded(coded: MscnFileLike, max_pixels: int | None = None, scale: float = 1.0) -> Opened:
    """Refuses a file of more than `max_pixels` points, at its own size or at this `scale`."""
    if max_pixels is not None and not max_pixels > 0:
        raise ConfigError(f"max_pixels must be positive, not {max_pixels}")
    content = content_of(coded)
    if bytes(content[: len(ARCHIVE_START)]) == ARCHIVE_START:
        from mscn_fast.codec.formats.archive import Archive

        opened: Opened = Archive(content)
    else:
        opened = Container(content)
    axes = len(opened.header.shape) - 2 if isinstance(opened, Container) else 2
    if max_pixels is not None and (points := points_of(opened) * min(max(1.0, scale), 1e6) ** axes) > max_pixels:
        raise FormatError(f"the file is refused: it decodes to {points:,.0f} pixels, and max_pixels is {max_pixels:,}")
    return opened
