"""Scenes as SRN and NSVF store them: `rgb/`, `pose/` and `intrinsics.txt`."""

import re
from pathlib import Path

import numpy as np
from PIL import Image

from mscn_fast.core.files import files_at
from mscn_fast.core.texts import as_text
from mscn_fast.errors import InputError, reraised
from mscn_fast.signals.images.pillow import FILE_SUFFIXES
from mscn_fast.signals.scenes.cameras import (
    DISTORTIONS,
    Views,
    checked_pose,
    each_lens,
    is_plain_name,
    simplest_lens,
    views_on_white,
)
from mscn_fast.signals.signal import Array

_HOLDS_OUT_EVERY = 5
Rows = list[list[float]]


def _rows(path: Path) -> Rows:
    if not path.is_file():
        raise InputError(f"{path} is missing")
    lines = (line.partition("#")[0] for line in as_text(path.read_bytes()).split("\n"))
    with reraised(InputError, f"{path} must hold only numbers", ValueError):
        return [[float(word) for word in re.split(r"\s*[,;]\s+|\s+", line.strip())] for line in lines if line.strip()]


def _lens(numbers: list[float], width: float, path: Path) -> Array:
    """From fx, fy, cx and cy."""
    if not (np.isfinite([*numbers, width]).all() and min(*numbers[:2], width) > 0):
        raise InputError(f"{path}: the focal length and the size must be positive numbers")
    return np.pad(np.array(numbers) / width, (0, len(DISTORTIONS)))


def _matrix_lens(rows: Rows, width: float, path: Path) -> Array | None:
    flat = [number for row in rows for number in row]
    side = {9: 3, 16: 4}.get(len(flat))
    if side is None or len({len(row) for row in rows}) > 1:
        return None
    matrix = np.reshape(flat, (side, side))[:3]
    if matrix[0, 1] or matrix[1, 0] or matrix[2, :3].tolist() != [0, 0, 1] or matrix[:, 3:].any():
        raise InputError(f"{path}: the matrix must be fx 0 cx, 0 fy cy, 0 0 1; skew is not supported")
    return _lens(matrix[[0, 1, 0, 1], [0, 1, 2, 2]].tolist(), width, path)


def _intrinsics(rows: Rows, width: float, path: Path) -> tuple[Array, float, bool]:
    """The lens, the width that it is given for, and whether poses go from the world to the camera.

    SRN's lines are "focal cx cy 0", the grid's centre, one or two scales, "height width", and perhaps that flag.
    """
    if (lens := _matrix_lens(rows, width, path)) is not None:
        return lens, width, False
    if not rows or len(rows[0]) not in (3, 4):
        raise InputError(f"{path} must be a 3x3 or 4x4 matrix, or begin with the focal length, cx and cy")
    size = next((line for line, row in enumerate(rows) if len(row) == 2), None)
    width, flags = (width, []) if size is None else (rows[size][1], rows[size + 1 :])
    if flags not in ([], [[0]], [[1]]):
        raise InputError(f"{path}: only 0, or 1 for world-to-camera poses, may follow the height and width")
    return _lens([rows[0][0], *rows[0][:3]], width, path), width, flags == [[1]]


def read_srn(folder: Path) -> Views:
    paths = files_at(folder / "rgb", FILE_SUFFIXES)
    if not paths:
        raise InputError(f"{folder / 'rgb'} holds no images")
    names, (pixels, are_flattened), rows = (
        [path.stem for path in paths],
        views_on_white(paths),
        _rows(folder / "intrinsics.txt"),
    )
    lens, width, is_inverse = _intrinsics(rows, pixels.shape[2], folder / "intrinsics.txt")
    files = [folder / "pose" / f"{name}.txt" for name in names]
    poses = np.array([checked_pose([x for row in _rows(file) for x in row], str(file)) for file in files])
    lenses, has_own = np.tile(lens, (len(names), 1)), (folder / "intrinsics").is_dir()
    for view, file in enumerate(folder / "intrinsics" / f"{name}.txt" for name in names if has_own):
        lenses[view] = _intrinsics(_rows(file), width, file)[0]
    held_out = np.arange(len(names)) % _HOLDS_OUT_EVERY == _HOLDS_OUT_EVERY - 1
    if all(re.match(r"[012]_", name) for name in names) and names[0][0] == "0":  # NSVF's train, val and test
        held_out = np.array([name[0] != "0" for name in names])
    is_sized = any(len(row) == 2 for row in rows)  # then it holds for images of any size
    kept = {"names": names, "intrinsics": rows if is_sized else [], "has_own": has_own}
    return Views(
        pixels, np.linalg.inv(poses) if is_inverse else poses, simplest_lens(lenses), held_out, kept, are_flattened
    )


def _matrix(lens: Array, width: float) -> Array:
    matrix = np.eye(4)
    matrix[[0, 1, 0, 1], [0, 1, 2, 2]] = lens[:4] * width
    return matrix


def write_srn(views: Views, folder: Path) -> None:
    count, height, width = views.pixels.shape[:3]
    lenses, path = each_lens(views.lens, count), folder / "intrinsics.txt"
    usual = [[*(lenses[0, 1:4] * width).tolist(), 0.0], [0.0] * 3, [1.0], [height, width]]
    files = views.files or {"names": [f"{index:06d}" for index in range(count)], "intrinsics": usual, "has_own": False}
    if not all(is_plain_name(name) and "/" not in name for name in files["names"]):
        raise ValueError("a view's name is no file name")
    for name in ("rgb", "pose", *["intrinsics"] * files["has_own"]):
        (folder / name).mkdir(parents=True)
    rows = files["intrinsics"] or _matrix(lenses[0], width).tolist()
    path.write_text("".join(" ".join(f"{number:.17g}" for number in row) + "\n" for row in rows))
    _, given_width, is_inverse = _intrinsics(rows, width, path)
    for name, pixels, pose, lens in zip(files["names"], views.pixels, views.poses, lenses, strict=True):
        Image.fromarray(pixels).save(folder / "rgb" / f"{name}.png")
        np.savetxt(folder / "pose" / f"{name}.txt", (np.linalg.inv(pose) if is_inverse else pose).reshape(1, 16))
        if files["has_own"]:
            np.savetxt(folder / "intrinsics" / f"{name}.txt", _matrix(lens, given_width)[:3, :3].reshape(1, 9))
