"""NumPy's .npy and .npz files, which several modalities share."""

import io
import warnings
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import torch

from mscn_fast.errors import FormatError, InputError, MscnWarning
from mscn_fast.signals.signal import Array, SideData

ARRAY_SUFFIXES = (".npy", ".npz")


def as_array(source: Any) -> Array:
    """A tensor may be on any device. A masked array keeps its mask."""
    if isinstance(source, torch.Tensor):
        return (source.float() if source.dtype == torch.bfloat16 else source).numpy(force=True)
    return np.asanyarray(source)


def read_array(path: Path, key: str = "", *, quiet: bool = False) -> tuple[Array, SideData]:
    """The array, and what `write_array` needs to restore the file. Of several, the named or the largest one."""
    side = {"suffix": path.suffix.lower().encode()}
    try:
        content = np.load(path, allow_pickle=False)
        if isinstance(content, np.ndarray):
            return content, side
        with content:
            if key and key not in content:
                raise KeyError(f"it has no array {key!r}, only {', '.join(content)}")
            key = key or max(content, key=lambda name: content.zip.getinfo(f"{name}.npy").file_size)
            if len(content) > 1 and not quiet:
                others = ", ".join(name for name in content if name != key)
                warnings.warn(
                    f"{path.name}: using the array {key!r} and leaving out {others}", MscnWarning, stacklevel=2
                )
            return content[key], side | {"key": key.encode()}
    except (ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"not a readable NumPy file: {error}") from None


def _copy_members(content: bytes, archive: zipfile.ZipFile) -> None:
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as others:
            for member in others.infolist():
                if member.compress_type != zipfile.ZIP_STORED:
                    raise ValueError("one is compressed")
                archive.writestr(member.filename, others.read(member))
    except (zipfile.BadZipFile, ValueError, EOFError, RuntimeError) as error:
        raise FormatError(f"the other arrays are damaged: {error}") from None


def write_array(array: Array, side: SideData, path: Path) -> None:
    with path.open("wb") as file:
        if path.suffix.lower() != ".npz":
            if "other arrays" in side:
                warnings.warn("a .npy holds one array; write a .npz to get the others too", MscnWarning, stacklevel=2)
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
