"""A binary file object or a pipe as a file with a suffix, which is what readers take."""

import contextlib
import re
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from mscn_fast.errors import InputError

_SUFFIXES = {
    rb"\x93NUMPY": ".npy",
    rb"PK\x03\x04": ".npz",
    rb"CDF[\x01\x02\x05]|\x89HDF": ".nc",
    rb"#binvox": ".binvox",
    rb"ply\s": ".ply",
    rb"C?N?OFF": ".off",
    rb"solid": ".stl",
    rb"(#[^\n]*\n|\s)*(v|o|g|mtllib) ": ".obj",
    rb"....ftyp(hei|hev|mif1(?!.{0,40}avif))": ".heic",
    rb"\x89PNG": ".png",
}


def is_file_object(source: Any) -> bool:
    return callable(getattr(source, "read", None)) and not hasattr(source, "coords")


@contextlib.contextmanager
def spooled(file: IO[bytes], suffixes: tuple[str, ...]) -> Iterator[Path]:
    """The suffix follows from the content; or else from the name, if that has one of these; or else it is the first."""
    start, name = file.read(1024), getattr(file, "name", None)
    if not isinstance(start, bytes):
        raise TypeError("the file must be opened in binary mode")
    name = name if isinstance(name, str) else "the input"
    suffix = own if (own := Path(name).suffix.lower()) in suffixes else suffixes[0]
    suffix = next((found for magic, found in _SUFFIXES.items() if re.match(magic, start, re.DOTALL)), suffix)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, f"input{suffix}")
        with path.open("wb") as copy:
            copy.write(start)
            shutil.copyfileobj(file, copy)
        try:
            yield path
        except InputError as error:
            raise InputError(str(error).replace(str(path), name)) from error.__cause__
