"""A mesh within a largest error: no vertex moves further than that, and the faces stay as they are."""

import math
from pathlib import Path

import numpy as np

from mscn_fast.config import SignalConfig
from mscn_fast.core.limits import MOST_POINTS
from mscn_fast.errors import FormatError, InputError, reraised
from mscn_fast.signals.modality import Modality
from mscn_fast.signals.shapes.mesh_files import MESH_SUFFIXES, distinct_vertices, read_mesh, write_mesh
from mscn_fast.signals.shapes.polygons import Polygons
from mscn_fast.signals.shapes.sdf import MESH_GRID, DistanceFunctions, distances_of, frame_of
from mscn_fast.signals.signal import LEFT_OUT, Array, SideData, Signal

_MOST_DECIMALS, _ODD_BITS = 12, 80


def _packed(indices: Array) -> bytes:
    """In a form that deflates well."""
    steps = np.diff(indices, prepend=0).astype(np.int32)
    return (steps << 1 ^ steps >> 31).astype("<i4").view(np.uint8).reshape(-1, 4).T.tobytes()


def _unpacked(data: bytes) -> Array:
    folded = np.frombuffer(data, np.uint8).reshape(4, -1).T.copy().view("<u4").ravel().astype(np.int64)
    return np.cumsum(folded >> 1 ^ -(folded & 1))


def _as_written(vertices: Array) -> tuple[Array, SideData]:
    """Text has few decimals, which cost far less as integers. The odd number that has more is kept apart."""
    is_single = np.abs(vertices).max() < 1e38 and np.array_equal(vertices.astype(np.float32), vertices)
    if vertices.dtype == np.float32 or np.abs(vertices).max() > 1e15:
        return vertices, {}

    def odd_places(decimals: int) -> Array:
        return np.flatnonzero(np.rint(vertices * 10**decimals) / 10**decimals != vertices)

    def bits(decimals: int) -> float:
        return (
            math.log2(1 + np.abs(vertices).max() * 10**decimals) + _ODD_BITS * len(odd_places(decimals)) / vertices.size
        )

    decimals = min((each for each in range(_MOST_DECIMALS + 1) if np.abs(vertices).max() * 10**each < 2**50), key=bits)
    if len(places := odd_places(decimals)) > vertices.size // 8 or (is_single and bits(decimals) > 28):
        return vertices.astype(np.float32) if is_single else vertices, {}
    side = {
        "decimals": bytes([decimals]),
        "odd places": _packed(places),
        "odd": vertices.take(places).astype("<f8").tobytes(),
    }
    return np.rint(vertices * 10**decimals).astype(np.int64), side


def _scale(signal: Signal) -> float:
    return 10.0 ** int.from_bytes(signal.side.get("decimals", b"")[:1])


def _mesh_of(signal: Signal) -> Polygons:
    side, vertices = signal.side, signal.values[0]
    with reraised(FormatError, "the file is damaged", KeyError, IndexError, ValueError):
        vertices = vertices / _scale(signal) if vertices.dtype.kind == "i" else vertices
        if "odd" in side:
            vertices.put(_unpacked(side["odd places"]), np.frombuffer(side["odd"], "<f8"))
        vertices = vertices[_unpacked(side["vertices"])] if "vertices" in side else vertices
        return Polygons(vertices, _unpacked(side["corners"]), _unpacked(side["faces"])).checked()


class Meshes(Modality):
    """The values are the distinct vertices, so that those at one place stay together."""

    name = "mesh"
    suffixes = MESH_SUFFIXES
    fixed_axes, fixed_channels, noun = 1, (3,), "a mesh"

    @classmethod
    def claims(cls, path: Path) -> bool:
        return path.suffix.lower() in cls.suffixes

    def read(self, path: Path) -> Signal:
        mesh = read_mesh(path)
        distinct, places = distinct_vertices(mesh.vertices)
        values, optional = _as_written(distinct)
        side = {"suffix": path.suffix.lower().encode(), "faces": _packed(mesh.sizes), "corners": _packed(mesh.corners)}
        optional |= {
            "vertices": _packed(places) if len(distinct) < len(places) else b"",
            "resolution": self.config.resolution.to_bytes(2, "little") if self.config.resolution else b"",
            LEFT_OUT: f"only vertices and faces are kept, not {', '.join(mesh.rest)}".encode() if mesh.rest else b"",
        }
        return Signal(values[None], side | {"frame": frame_of(mesh)} | {k: v for k, v in optional.items() if v})

    def value_unit(self, signal: Signal) -> float:
        return math.sqrt(3) * (1 + 1e-6) / _scale(signal)  # all three coordinates may be off at once

    def to_memory(self, signal: Signal) -> Array:
        """Its distances, as for a mesh that went through a network."""
        size = int.from_bytes(signal.side.get("resolution", b""), "little") or MESH_GRID
        if size**3 > MOST_POINTS:
            raise FormatError("the file is damaged: its resolution is over the limit")
        return distances_of(_mesh_of(signal), signal.side.get("frame", b""), size)

    as_grid = to_memory

    def write(self, signal: Signal, path: Path) -> None:
        if path.suffix.lower() in MESH_SUFFIXES:
            return write_mesh(_mesh_of(signal), path)
        if path.suffix.lower() not in DistanceFunctions.suffixes:
            raise InputError(f"a mesh is written as {', '.join(MESH_SUFFIXES)}, or its distances as .npy")
        grids = DistanceFunctions(SignalConfig(dimensions=3, channels=1))
        grids.write(grids.from_memory(self.to_memory(signal)), path)
