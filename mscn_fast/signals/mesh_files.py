"""Mesh files, in any common encoding. trimesh parses them, but takes one that was cut short for a smaller mesh."""

import io
import re
from pathlib import Path
from typing import Any

import numpy as np

from mscn_fast.errors import InputError
from mscn_fast.extras import require
from mscn_fast.signals.texts import as_text

MESH_SUFFIXES = (".obj", ".off", ".ply", ".stl")
_STL_HEADER, _STL_FACE = 84, 50  # bytes


def _ascii(text: str) -> bytes:
    """Only names and comments have other characters."""
    return text.replace("\xa0", " ").replace("\t", " ").encode("ascii", errors="replace")


def _rows(text: str) -> list[list[str]]:
    return [words for line in text.split("\n") if (words := line.partition("#")[0].split())]


def _require_rows(rows: list[list[str]], promised: int) -> None:
    if len(rows) < promised:
        raise InputError(f"the mesh is cut short: it has {len(rows):,} of its {promised:,} vertices and faces")
    if promised and (last := rows[promised - 1])[0].isdecimal() and len(last) <= int(last[0]):
        raise InputError("the mesh is cut short within its last face")


def _obj(content: bytes) -> bytes:
    rows = _rows(as_text(content).replace("\\\n", " "))
    if short := next((words for words in rows if words[0] in ("v", "f") and len(words) < 4), None):
        raise InputError(f"the mesh is cut short or damaged: the line {' '.join(short)!r} is not whole")
    kept = ([word.partition("/")[0] for word in words] for words in rows if words[0] in ("v", "f"))
    return _ascii("".join(" ".join(words) + "\n" for words in kept))


def _off(content: bytes) -> bytes:
    counts, *rows = _rows(re.sub(r"(?m)^\s*[A-Z]*OFF", "", as_text(content), count=1)) or [[]]
    if len(counts) < 2 or not (counts[0].isdecimal() and counts[1].isdecimal()):
        raise InputError("not an OFF file: it does not say how many vertices and faces it has")
    _require_rows(rows, int(counts[0]) + int(counts[1]))
    return _ascii("".join(" ".join(words) + "\n" for words in (["OFF"], counts, *rows)))


def _ply(content: bytes) -> bytes:
    if re.search(rb"format\s+binary", content[:1024]) and (end := re.search(rb"end_header\r?\n", content)):
        return _ascii(as_text(content[: end.end()])) + content[end.end() :]
    header, _, body = (text := as_text(content)).partition("end_header")
    _require_rows(_rows(body), sum(map(int, re.findall(r"(?m)^\s*element\s+\S+\s+(\d+)", header))))
    return _ascii(re.sub(r"\n\s*\n", "\n", text.lstrip()))


def _stl(content: bytes) -> bytes:
    promised = _STL_HEADER + _STL_FACE * int.from_bytes(content[_STL_HEADER - 4 : _STL_HEADER], "little")
    if promised != len(content) and re.match(r"\s*solid.*?facet", text := as_text(content), re.DOTALL | re.IGNORECASE):
        if text.lower().rfind("endsolid") < text.lower().rfind("vertex"):
            raise InputError("the mesh is cut short: it has no endsolid")
        return _ascii(text)
    if promised > len(content):
        raise InputError(f"the mesh is cut short: it has {len(content):,} of its {promised:,} bytes")
    return content[:promised]


def read_mesh(path: Path) -> Any:
    """A trimesh mesh, with its vertices merged."""
    trimesh, kind = require("trimesh", "shapes"), path.suffix.lower()[1:]
    content = {"obj": _obj, "off": _off, "ply": _ply, "stl": _stl}[kind](path.read_bytes())
    try:
        loaded = trimesh.load(io.BytesIO(content), kind, force="mesh", process=False)
        corners = np.asarray(loaded.vertices, float)[loaded.faces] if len(loaded.faces) else np.zeros((0, 3, 3))
    except (ValueError, IndexError, KeyError, NameError, TypeError) as error:
        raise InputError(f"the mesh is damaged or cut short: {error}") from None
    if not np.isfinite(corners).all():
        raise InputError("the mesh has vertices that are not finite")
    vertices, faces = np.unique(corners.reshape(-1, 3) + 0.0, axis=0, return_inverse=True)
    mesh = trimesh.Trimesh(vertices, faces.reshape(-1, 3), process=False)
    if not len(mesh.faces) or not mesh.area > 0:
        raise InputError("the mesh has no faces")
    return mesh
