"""A binary file object or a pipe as a file with a suffix, which is what readers take."""

import contextlib
import re
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from mscn_fast.core.files import blaming_a_full_disk, scratch
from mscn_fast.errors import InputError

_LEAD = rb"(\xef\xbb\xbf)?(#[^\n]*\n|\s)*"  # before a text's first word
_SUFFIXES = {
    rb"\x93NUMPY": ".npy",
    rb"PK\x03\x04": ".npz",
    rb"CDF[\x01\x02\x05]|\x89HDF": ".nc",
    rb"#binvox": ".binvox",
    rb"II[*+]\0|MM\0[*+]": ".tif",
    _LEAD + rb"ply\s": ".ply",
    _LEAD + rb"(ST)?C?N?OFF": ".off",
    _LEAD + rb"(?i:solid)": ".stl",
    _LEAD + rb"(v[nt]?|o|g|s|mtllib|usemtl)\s": ".obj",
    rb"....ftyp(hei|hev|mif1(?!.{0,40}avif))": ".heic",
    rb"\x89PNG": ".png",
    rb"RIF[FX]....WAVE": ".wav",
    rb"fLaC": ".flac",
    rb"\x1f\x8b": ".nii.gz",
    rb".{344}n\+1\0|....n\+2\0": ".nii",
}


def _suffix_of(start: bytes, size: int) -> str:
    """A binary STL file may begin with anything, and is known by its length."""
    if size > 84 and size == 84 + 50 * int.from_bytes(start[80:84], "little"):
        return ".stl"
    return next((suffix for magic, suffix in _SUFFIXES.items() if re.match(magic, start, re.DOTALL)), "")


def suffix_by_content(path: Path) -> str:
    """Empty for what is no file, or of a kind that is not known."""
    if not path.is_file():
        return ""
    with path.open("rb") as file:
        return _suffix_of(file.read(1 << 16), path.stat().st_size)


def is_file_object(source: Any) -> bool:
    return callable(getattr(source, "read", None)) and not hasattr(source, "coords")


@contextlib.contextmanager
def spooled(file: IO[bytes], suffixes: tuple[str, ...]) -> Iterator[Path]:
    """The suffix follows from the content; or else from the name, if that has one of these; or else it is the first."""
    start, name = file.read(1 << 16), getattr(file, "name", None)
    if not isinstance(start, bytes):
        raise TypeError("the file must be opened in binary mode")
    name = name if isinstance(name, str) else "the input"
    with scratch("input") as path:
        with blaming_a_full_disk(path), path.open("wb") as copy:
            copy.write(start)
            shutil.copyfileobj(file, copy)
        suffix = own if (own := Path(name).suffix.lower()) in suffixes else suffixes[0]
        path = path.rename(path.with_suffix(_suffix_of(start, path.stat().st_size) or suffix))
        try:
            yield path
        except InputError as error:
            raise InputError(str(error).replace(str(path), name)) from error.__cause__
