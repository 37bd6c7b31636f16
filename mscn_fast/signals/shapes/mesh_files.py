"""Mesh files, in any common encoding, with their faces as they are. One that was cut short is refused."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mscn_fast.core.extras import require
from mscn_fast.core.files import blaming_a_full_disk, scratch
from mscn_fast.core.texts import as_text
from mscn_fast.errors import InputError, reraised, warn
from mscn_fast.signals.shapes.polygons import Polygons, normals_of
from mscn_fast.signals.signal import Array

MESH_SUFFIXES = (".obj", ".off", ".ply", ".stl")
_STL_HEADER = 84  # bytes
_STL_FACE = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("colour", "<u2")])
_OBJ_REST = {"vt": "texture coordinates", "vn": "normals", "usemtl": "materials", "l": "lines", "curv": "curves"}
_PLY_CORNERS = ("vertex_indices", "vertex_index")
Rows = list[list[str]]


def _rows(text: str) -> Rows:
    return [words for line in text.split("\n") if (words := line.partition("#")[0].split())]


def _points(rows: Rows) -> Array:
    if short := next((words for words in rows if len(words) < 3), None):
        raise ValueError(f"the vertex {' '.join(short)!r} is not whole")
    return np.array([words[:3] for words in rows], float).reshape(-1, 3)


def _polygons(vertices: Array, faces: Sequence[Any], rest: Sequence[str]) -> Polygons:
    corners = np.array([corner for face in faces for corner in face], np.int64)
    return Polygons(vertices, corners, np.array([len(face) for face in faces], np.int64), tuple(rest))


def _read_obj(content: bytes) -> Polygons:
    """Indices start at 1, and negative ones count back from the latest vertex."""
    rows, points, faces = _rows(as_text(content).replace("\\\n", " ")), [], []
    for key, *words in rows:
        if key == "v":
            points.append(words)
        elif key == "f":
            indices = (int(word.partition("/")[0]) for word in words)
            faces.append([index + len(points) if index < 0 else index - 1 for index in indices])
    rest = [_OBJ_REST[key] for key in sorted({words[0] for words in rows} & _OBJ_REST.keys())]
    return _polygons(_points(points), faces, rest + ["colours"] * any(len(words) > 4 for words in points))


def _read_off(content: bytes) -> Polygons:
    counts, *rows = _rows(re.sub(r"(?m)^\s*[A-Z]*OFF", "", as_text(content), count=1)) or [[]]
    if len(counts) < 2 or not (counts[0].isdecimal() and counts[1].isdecimal()):
        raise InputError("not an OFF file: it does not say how many vertices and faces it has")
    first, end = int(counts[0]), int(counts[0]) + int(counts[1])
    spare = [len(words) - 1 - int(words[0]) for words in rows[first:end]]
    if len(rows) < end or min(spare, default=0) < 0:
        raise ValueError(f"it has not all of its {end:,} vertices and faces")
    has_more = any(spare) or any(len(words) > 3 for words in rows[:first])
    faces = [list(map(int, words[1 : 1 + int(words[0])])) for words in rows[first:end]]
    return _polygons(_points(rows[:first]), faces, ["colours or normals"] * has_more)


def _read_ply(content: bytes) -> Polygons:
    library = require("plyfile", "shapes")
    is_binary, end = re.search(rb"format\s+binary", content[:1024]), re.search(rb"end_header *\r?\n", content)
    text, body = (content[: end.end()], content[end.end() :]) if is_binary and end else (content, b"")
    lines = (" ".join(words) + "\n" for words in _rows(as_text(text)) if words[0] not in ("comment", "obj_info"))
    with scratch("mesh.ply") as path:  # from a file, plyfile takes all triangles at once
        with blaming_a_full_disk(path):
            path.write_bytes("".join(lines).encode("ascii", errors="replace") + body)
        try:
            try:
                data = library.PlyData.read(path, known_list_len={"face": dict.fromkeys(_PLY_CORNERS, 3)})
            except library.PlyElementParseError:
                data = library.PlyData.read(path)
        except library.PlyParseError as error:
            raise ValueError(error) from None
        names = {own.name: [each.name for each in own.properties] for own in data.elements if own.count}
        key = next((key for key in _PLY_CORNERS if key in names.get("face", ())), None)
        if key is None:
            raise InputError("the mesh has no faces")
        vertices, faces = np.stack([data["vertex"][axis] for axis in "xyz"], 1), data["face"][key]
        rest = [name for element in ("vertex", "face") for name in names.pop(element) if name not in (*"xyz", key)]
        vertices = vertices.astype(np.promote_types(vertices.dtype, np.float32))
        if faces.ndim == 1:
            return _polygons(vertices, faces, [*rest, *names])
        return Polygons(vertices, np.array(faces, np.int64).ravel(), np.full(len(faces), 3), (*rest, *names))


def _read_stl(content: bytes) -> Polygons:
    count = int.from_bytes(content[_STL_HEADER - 4 : _STL_HEADER], "little")
    promised, rest = _STL_HEADER + _STL_FACE.itemsize * count, []
    if promised != len(content) and re.match(r"\s*solid.*?facet", text := as_text(content).lower(), re.DOTALL):
        if text.rfind("endsolid") < text.rfind("vertex"):
            raise ValueError("it has no endsolid")
        points = _points([words[1:] for words in _rows(text) if words[0] == "vertex"])
    elif promised > len(content):
        raise ValueError(f"it has {len(content):,} of its {promised:,} bytes")
    else:
        faces = np.frombuffer(content, _STL_FACE, count, _STL_HEADER)
        points, rest = faces["corners"].reshape(-1, 3), ["colours"] * (len(np.unique(faces["colour"])) > 1)
    return Polygons(*distinct_vertices(points), np.full(len(points) // 3, 3), tuple(rest))


def distinct_vertices(points: Array) -> tuple[Array, Array]:
    """In the order in which they first come, and each point's index among them."""
    _, firsts, places = np.unique(points, axis=0, return_index=True, return_inverse=True)
    return points[np.sort(firsts)], np.argsort(np.argsort(firsts))[places.ravel()]


def read_mesh(path: Path) -> Polygons:
    read = {".obj": _read_obj, ".off": _read_off, ".ply": _read_ply, ".stl": _read_stl}[path.suffix.lower()]
    faults = ValueError, KeyError, OverflowError
    with reraised(InputError, "the mesh is damaged or cut short", *faults, spared=InputError):
        return read(path.read_bytes()).checked()


def _lines(rows: Sequence[Sequence[float]], lead: str = "") -> str:
    return "".join(f"{lead}{' '.join(map(str, row))}\n" for row in rows)


def _as_stl(mesh: Polygons) -> bytes:
    corners = mesh.vertices[mesh.triangles()]
    normals = normals_of(corners.astype(float))
    faces = np.zeros(len(corners), _STL_FACE)
    faces["normal"], faces["corners"] = normals / np.linalg.norm(normals, axis=1, keepdims=True).clip(1e-300), corners
    if (moved := np.abs(faces["corners"] - corners).max()) > 1e-6 * np.ptp(mesh.vertices, axis=0).max():
        warn(f"STL has only float32, which moves vertices by up to {moved:.3g}; a .ply file keeps them")
    return len(faces).to_bytes(4, "little").rjust(_STL_HEADER) + faces.tobytes()


def _counted(mesh: Polygons) -> bytes:
    """The body of an OFF file, and of a PLY file in text."""
    return (_lines(mesh.vertices.tolist()) + _lines([[len(face), *face] for face in mesh.faces()])).encode()


def _as_ply(mesh: Polygons) -> bytes:
    """Few programs read binary faces of mixed sizes."""
    is_binary, is_single = (mesh.sizes == 3).all(), mesh.vertices.dtype == np.float32
    header = (
        f"ply\nformat {'binary_little_endian' if is_binary else 'ascii'} 1.0\nelement vertex {len(mesh.vertices)}\n"
    )
    header += "".join(f"property {'float' if is_single else 'double'} {axis}\n" for axis in "xyz")
    header += f"element face {len(mesh.sizes)}\n"
    header += f"property list {'uchar' if mesh.sizes.max() < 256 else 'int'} int vertex_indices\nend_header\n"
    if not is_binary:
        return header.encode() + _counted(mesh)
    faces = np.empty(len(mesh.sizes), [("size", "u1"), ("corners", "<i4", 3)])
    faces["size"], faces["corners"] = 3, mesh.corners.reshape(-1, 3)
    return header.encode() + mesh.vertices.astype("<f4" if is_single else "<f8").tobytes() + faces.tobytes()


def write_mesh(mesh: Polygons, path: Path) -> None:
    match path.suffix.lower():
        case ".obj":
            faces = mesh._replace(corners=mesh.corners + 1).faces()
            path.write_text(_lines(mesh.vertices.tolist(), "v ") + _lines(faces, "f "))
        case ".off":
            path.write_bytes(b"OFF\n%d %d 0\n" % (len(mesh.vertices), len(mesh.sizes)) + _counted(mesh))
        case suffix:
            path.write_bytes(_as_ply(mesh) if suffix == ".ply" else _as_stl(mesh))
