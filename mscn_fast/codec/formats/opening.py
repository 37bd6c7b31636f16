"""From whatever holds a `.mscn` file to its checked header or index. Needs no torch."""

import io
import math
import os
import threading
import weakref
from collections.abc import Mapping
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any, Union

from mscn_fast.codec.formats.container import Container, is_archive
from mscn_fast.core.extras import require
from mscn_fast.core.files import StrPath
from mscn_fast.errors import ConfigError, FormatError

if TYPE_CHECKING:
    from mscn_fast.codec.formats.archive import Archive

MscnFileLike = bytes | bytearray | memoryview | StrPath | IO[bytes]
Opened = Union[Container, "Archive"]
_READ_IN_PARTS_FROM, _SEEK_FROM = 1 << 24, 1 << 16  # bytes


class FileParts:
    """Slices of a file, read when they are asked for. With a mapping, a writer that cut the file would kill us."""

    def __init__(self, path: StrPath) -> None:
        self._name, self._descriptor = os.fspath(path), os.open(path, os.O_RDONLY)
        weakref.finalize(self, os.close, self._descriptor)
        self._opened = self._stamp()

    def _stamp(self) -> tuple[int, int]:
        status = os.fstat(self._descriptor)
        return status.st_size, status.st_mtime_ns

    def __len__(self) -> int:
        return self._opened[0]

    def __getitem__(self, span: slice) -> bytes:
        starts = range(len(self))[span][:: 1 << 30]  # one read gives at most 2 GB
        data = b"".join(os.pread(self._descriptor, min(starts.step, starts.stop - at), at) for at in starts)
        if self._stamp() != self._opened:
            raise FormatError(f"{self._name} has been changed since it was opened; open it again")
        return data


class RemoteParts:
    """The same for a file of an fsspec file system. It holds nothing open, and can be pickled."""

    def __init__(self, system: Any, path: str) -> None:
        self._system, self._path, self._size = system, path, system.size(path)

    def __len__(self) -> int:
        return int(self._size)

    def __getitem__(self, span: slice) -> bytes:
        own = range(len(self))[span]
        return bytes(self._system.cat_file(self._path, start=own.start, end=own.stop)) if own else b""


class SeekingParts:
    """The same for the rest of an open file, which must stay open."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._start, self._lock = file, file.tell(), threading.Lock()
        self._size = file.seek(0, os.SEEK_END) - self._start

    def __len__(self) -> int:
        return self._size

    def __getitem__(self, span: slice) -> bytes:
        own = range(len(self))[span]
        with self._lock:
            self._file.seek(self._start + own.start)
            return self._file.read(len(own))

    def __reduce__(self) -> tuple[Any, ...]:
        return bytes, (self[:],)


Parts = FileParts | RemoteParts | SeekingParts
Content = bytes | bytearray | memoryview | Parts


def _is_url(coded: Any) -> bool:
    return isinstance(coded, str) and "://" in coded and not os.path.exists(coded)


def lasting(coded: MscnFileLike, storage_options: Mapping[str, Any] | None = None) -> Path | bytes | Parts:
    """For `open_coded`: a form that outlasts the call, can be pickled, and has not been read if it is large."""
    given: Any = coded
    if _is_url(given):
        return RemoteParts(*require("fsspec", "climate").url_to_fs(given, **(storage_options or {})))
    if hasattr(given, "fs") and hasattr(given, "path"):
        return RemoteParts(given.fs, given.path)
    if isinstance(given, str | os.PathLike):
        return Path(given).expanduser().absolute()
    # The caller may close Python's own files at once, and they are quick to read.
    if type(given) in (io.BytesIO, io.BufferedReader) or not getattr(given, "seekable", bool)():
        return bytes(content_of(coded)[:])
    parts = SeekingParts(given)
    return parts if len(parts) >= _SEEK_FROM else parts[:]


def content_of(coded: MscnFileLike) -> Content:
    if isinstance(coded, str | os.PathLike):
        with open(coded, "rb") as file:
            return file.read() if os.fstat(file.fileno()).st_size < _READ_IN_PARTS_FROM else FileParts(coded)
    content = coded.read() if hasattr(coded, "read") else coded
    if not isinstance(content, bytes | bytearray | memoryview):
        raise TypeError(f"expected a .mscn file's bytes, its path or a binary file, not {type(content).__name__}")
    return content


def points_of(opened: Opened) -> int:
    if isinstance(opened, Container):
        return math.prod(opened.header.shape[:-1])
    return sum(variable.size for variable in opened.schema.variables)


def open_coded(coded: MscnFileLike | Parts, max_pixels: int | None = None, scale: float = 1.0) -> Opened:
    """Refuses a file of more than `max_pixels` points, at its own size or at this `scale`."""
    if max_pixels is not None and not max_pixels > 0:
        raise ConfigError(f"max_pixels must be positive, not {max_pixels}")
    content = coded if isinstance(coded, Parts) else content_of(coded)
    if is_archive(start := bytes(content[:8])):
        from mscn_fast.codec.formats.archive import Archive

        opened: Opened = Archive(content, start)
    else:
        opened = Container(content[:])
    axes = len(opened.header.shape) - 2 if isinstance(opened, Container) else 2
    if max_pixels is not None and (points := points_of(opened) * min(max(1.0, scale), 1e6) ** axes) > max_pixels:
        raise FormatError(f"the file is refused: it decodes to {points:,.0f} pixels, and max_pixels is {max_pixels:,}")
    return opened
