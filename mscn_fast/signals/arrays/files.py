"""NumPy's .npy and .npz files, which several modalities share."""

import io
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np

from mscn_fast.core.files import writing
from mscn_fast.core.lazy import Tensor, torch
from mscn_fast.core.limits import check_array
from mscn_fast.errors import FormatError, InputError, reraised, warn
from mscn_fast.signals.signal import Array, SideData

ARRAY_SUFFIXES = (".npy", ".npz")


def as_array(source: Any) -> Array:
    """A tensor may be on any device. A masked array keeps its mask."""
    if isinstance(source, Tensor):
        return (source.float() if source.dtype == torch.bfloat16 else source).numpy(force=True)
    return np.asanyarray(source)


def _checked(file: IO[bytes]) -> Array:
    """The header's shape is held against the limits first."""
    formats = np.lib.format
    is_first = formats.read_magic(file) == (1, 0)
    check_array((formats.read_array_header_1_0 if is_first else formats.read_array_header_2_0)(file)[0])
    file.seek(0)
    return formats.read_array(file, allow_pickle=False)


def read_array(path: Path, key: str = "", *, quiet: bool = False) -> tuple[Array, SideData]:
    """The array, and what `write_array` needs to restore the file. Of several, the named or the largest one."""
    side = {"suffix": path.suffix.lower().encode()}
    faults = ValueError, KeyError, EOFError, zipfile.BadZipFile
    with reraised(InputError, "not a readable NumPy file", *faults, spared=InputError):
        with path.open("rb") as file:
            if file.read(2) != b"PK":
                file.seek(0)
                return _checked(file), side
        with np.load(path, allow_pickle=False) as content:
            if key and key not in content:
                raise KeyError(f"it has no array {key!r}, only {', '.join(content)}")
            key = key or max(content, key=lambda name: content.zip.getinfo(f"{name}.npy").file_size)
            if len(content) > 1 and not quiet:
                others = ", ".join(name for name in content if name != key)
                warn(f"{path.name}: using the array {key!r} and leaving out {others}")
            with content.zip.open(f"{key}.npy") as member:
                return _checked(member), side | {"key": key.encode()}


def _copy_members(content: bytes, archive: zipfile.ZipFile) -> None:
    faults = zipfile.BadZipFile, ValueError, EOFError, RuntimeError
    with reraised(FormatError, "the other arrays are damaged", *faults), zipfile.ZipFile(io.BytesIO(content)) as others:
        for member in others.infolist():
            if member.compress_type != zipfile.ZIP_STORED:
                raise ValueError("one is compressed")
            archive.writestr(member.filename, others.read(member))


def write_array(array: Array, side: SideData, path: Path) -> None:
    with writing(path) as file:
        if path.suffix.lower() != ".npz":
            if "other arrays" in side:
                warn("a .npy holds one array; write a .npz to get the others too")
            return np.save(file, array)
        with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
            name = Path(side.get("key", b"values").decode(errors="replace")).name
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, array)
            if "other arrays" in side:
                _copy_members(side["other arrays"], archive)


def as_stack(array: Array, dimensions: int, side: SideData) -> tuple[Array, SideData]:
    """[count, *grid, 1] from one scalar grid or a stack of them."""
    if array.ndim not in (dimensions, dimensions + 1) or not array.size:
        raise InputError(f"expected a {dimensions}-dimensional grid or a stack of them, not shape {list(array.shape)}")
    if array.ndim == dimensions:
        return array[None, ..., None], side
    return array[..., None], side | {"stack": b""}


def from_stack(values: Array, side: SideData) -> Array:
    return values[..., 0] if "stack" in side or len(values) > 1 else values[0, ..., 0]
