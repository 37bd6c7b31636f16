"""A scene's folder <-> its views, and the views' cameras <-> side data."""

import json
from pathlib import Path

import numpy as np

from mscn_fast.errors import FormatError, InputError, reraised
from mscn_fast.signals.scenes.cameras import LENS_NUMBERS, Views
from mscn_fast.signals.scenes.nerf_layout import ONE_TABLE, has_tables, read_nerf, write_nerf
from mscn_fast.signals.scenes.srn_layout import read_srn, write_srn
from mscn_fast.signals.signal import LEFT_OUT, Array, SideData


def is_scene(folder: Path) -> bool:
    return has_tables(folder) or ((folder / "rgb").is_dir() and (folder / "pose").is_dir())


def read_views(folder: Path) -> tuple[Views, str]:
    """The views, and the name of their layout."""
    if not is_scene(folder):
        raise InputError(
            "a scene is a folder with transforms.json or transforms_train.json, or with rgb/, pose/ and intrinsics.txt"
        )
    return (read_nerf(folder), "nerf") if has_tables(folder) else (read_srn(folder), "srn")


def write_views(views: Views, layout: str, folder: Path) -> None:
    faults = KeyError, IndexError, TypeError, ValueError, AttributeError
    with reraised(FormatError, "the scene's cameras or names are damaged", *faults):
        (write_srn if layout == "srn" else write_nerf)(views, folder)


def side_of(views: Views, layout: str) -> SideData:
    lens = views.lens if views.lens.ndim == 1 else views.lens[0, 1:4]
    cameras = np.concatenate([lens, views.poses[:, :3].ravel()]).astype("<f4")
    side = {"cameras": cameras.tobytes(), "held out": views.held_out.tobytes(), "layout": layout.encode()}
    side["scene files"] = json.dumps(views.files).encode()
    side |= {"one table": b""} if layout == "nerf" and ONE_TABLE in (views.files or ()) else {}
    side |= {LEFT_OUT: b"its views are put on white, with 8 bits a channel"} if views.are_flattened else {}
    return side | ({"lenses": views.lens.astype("<f4").tobytes()} if views.lens.ndim == 2 else {})


def cameras_of(side: SideData, count: int) -> tuple[Array, Array, Array]:
    """Poses [V, 4, 4], the lens, and which views are held out."""
    sizes = {
        "cameras": 4 * (3 + 12 * count),
        "held out": count,
        "lenses": 4 * LENS_NUMBERS * count * ("lenses" in side),
    }
    if any(len(side.get(name, b"")) != size for name, size in sizes.items()):
        raise FormatError("the scene's cameras do not match its views")
    numbers = np.frombuffer(side["cameras"], "<f4").astype(float)
    poses = np.concatenate([numbers[3:].reshape(count, 3, 4), np.tile([[[0.0, 0, 0, 1]]], (count, 1, 1))], 1)
    lens = np.frombuffer(side["lenses"], "<f4").astype(float).reshape(count, -1) if "lenses" in side else numbers[:3]
    return poses, lens, np.frombuffer(side["held out"], np.uint8) > 0


def views_of(pixels: Array, side: SideData) -> Views:
    with reraised(FormatError, "the scene's names are damaged", ValueError, RecursionError):
        files = json.loads(side.get("scene files", b"null"))
    return Views(pixels, *cameras_of(side, len(pixels)), files)
