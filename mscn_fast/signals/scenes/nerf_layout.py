"""Scenes as NeRF-synthetic, Instant NGP and nerfstudio store them: `transforms.json`, or a table for each split."""

import json
import math
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from mscn_fast.core.texts import as_text
from mscn_fast.errors import InputError, reraised, warn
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

Table = dict[str, Any]
ONE_TABLE = ""  # the name of the split in transforms.json
_FLIP_AXES = np.diag([1.0, -1.0, -1.0, 1.0])  # these cameras look along -z with y up
_LENS_KEYS = ("camera_angle_x", "camera_angle_y", "fl_x", "fl_y", "cx", "cy", "w", "h", *DISTORTIONS)
_UNSUPPORTED = ("k4", "k5", "k6", "is_fisheye", "latlong", "equirectangular", "orthographic", "ftheta_p0")
_UNSUPPORTED += ("rolling_shutter", "distortion_params", "transform_matrix_start")  # type: ignore[assignment]
_SPLIT_KEYS = ("train_filenames", "val_filenames", "test_filenames")  # nerfstudio's
_CAMERA_MODELS = ("OPENCV", "PINHOLE", "SIMPLE_PINHOLE", "RADIAL", "SIMPLE_RADIAL", "perspective")


def has_tables(folder: Path) -> bool:
    """Other programs write a transforms.json too."""
    single = folder / "transforms.json"
    is_ours = single.is_file() and '"frames"' in as_text(single.read_bytes())
    return is_ours or (folder / "transforms_train.json").is_file()


def _table(path: Path) -> Table:
    with reraised(InputError, f"{path} is no readable JSON", ValueError):
        table = json.loads(as_text(path.read_bytes()))
    frames = table.get("frames") if isinstance(table, dict) else None
    if not isinstance(frames, list) or not all(isinstance(frame, dict) for frame in frames):
        raise InputError(f"{path}: frames must be a list of objects")
    return dict(table)


def _image_path(folder: Path, name: object, where: str) -> Path:
    if not isinstance(name, str) or not name:
        raise InputError(f"{where}.file_path must be a file's name, not {json.dumps(name)}")
    given = folder / name.replace("\\", "/")
    if not (found := [path for path in (given, Path(f"{given}.png"), Path(f"{given}.jpg")) if path.is_file()]):
        raise InputError(f"{where}.file_path: there is no image {name!r}")
    return found[0]


def _lens(table: Table, frame: Table, size: tuple[int, ...], path: Path, index: int) -> list[float]:
    keys = table | frame

    def where(key: str) -> str:
        return f"{path}: frames[{index}].{key}" if key in frame else f"{path}: {key}"

    def number(key: str, default: float = 0.0, low: float = -1e30, high: float = 1e30) -> float:
        value = keys.get(key, default)
        if key in keys and (isinstance(value, bool) or not isinstance(value, int | float) or not low < value < high):
            limits = f" between 0 and {high:.3g}" if high < 1e30 else " above 0" * (low == 0)
            raise InputError(f"{where(key)} must be a number{limits}, not {json.dumps(value)}")
        return float(value)

    def focal(axis: str, length: float) -> float:
        """A frame's own keys go before the file's."""
        for key in (key for own in (frame, table) for key in (f"fl_{axis}", f"camera_angle_{axis}") if key in own):
            return number(key, low=0) if key[0] == "f" else length / 2 / math.tan(number(key, 0, 0, math.pi) / 2)
        return 0.0

    for key in (key for key in _UNSUPPORTED if np.any(keys.get(key))):
        raise InputError(f"{where(key)} is not supported; only pinhole cameras with {', '.join(DISTORTIONS)} are")
    if keys.get("camera_model", "OPENCV") not in _CAMERA_MODELS:
        raise InputError(f"{where('camera_model')} {keys['camera_model']!r} is not supported; only pinhole cameras are")
    width = number("w", size[1], 0)
    height = number("h", size[0] * width / size[1], 0)
    focal_x, focal_y = focal("x", width), focal("y", height)
    if not (focal_x or focal_y):
        raise InputError(f"{path}: camera_angle_x or fl_x is missing")
    across, down = 1 / width, size[0] / size[1] / height  # the images may have been resized since
    pinhole = (focal_x or focal_y) * across, (focal_y or focal_x) * down
    return [*pinhole, number("cx", width / 2) * across, number("cy", height / 2) * down, *map(number, DISTORTIONS)]


def _other_keys(keys: Table) -> Table:
    return {key: value for key, value in keys.items() if key not in (*_LENS_KEYS, "frames", "transform_matrix")}


def read_nerf(folder: Path) -> Views:
    paths = sorted(
        folder.glob("transforms_*.json"),
        key=lambda path: (path.stem != "transforms_train", path.stem != "transforms_val", path),
    )
    paths = paths if (folder / "transforms_train.json").is_file() else [folder / "transforms.json"]
    tables = {path: _table(path) for path in paths}
    frames = [(path, index, frame) for path, table in tables.items() for index, frame in enumerate(table["frames"])]
    if not tables[paths[0]]["frames"]:
        raise InputError(f"{paths[0]}: frames is empty")
    images, poses = [], []
    for path, index, frame in frames:
        images.append(_image_path(folder, frame.get("file_path"), f"{path}: frames[{index}]"))
        poses.append(checked_pose(frame.get("transform_matrix"), f"{path}: frames[{index}].transform_matrix"))
    keys = {key for own in (*tables.values(), *(frame for _, _, frame in frames)) for key in own}
    if linked := sorted(key for key in keys - {"file_path"} if key.endswith("_path")):
        warn(f"the files under {' and '.join(linked)} are neither used nor kept")
    pixels, are_flattened = views_on_white(images)
    lenses = np.array([_lens(tables[path], frame, pixels.shape[1:3], path, index) for path, index, frame in frames])
    files = {
        path.stem.partition("_")[2]: _other_keys(table) | {"frames": list(map(_other_keys, table["frames"]))}
        for path, table in tables.items()
    }
    held_out = np.array([path != paths[0] for path, _, _ in frames])
    return Views(pixels, np.array(poses) @ _FLIP_AXES, simplest_lens(lenses), held_out, files, are_flattened)


def _lens_keys(lens: Array, height: int, width: int) -> Table:
    keys = {"camera_angle_x": 2 * math.atan(0.5 / lens[0])}
    if np.allclose(lens, each_lens(np.array([lens[0], 0.5, 0.5 * height / width]), 1)[0], 0, 1e-7):
        return keys
    pinhole = dict(zip(("fl_x", "fl_y", "cx", "cy"), (lens[:4] * width).tolist(), strict=True))
    return (
        keys
        | pinhole
        | {"w": width, "h": height}
        | {k: v for k, v in zip(DISTORTIONS, lens[4:].tolist(), strict=True) if v}
    )


def write_nerf(views: Views, folder: Path) -> None:
    order, files = np.argsort(views.held_out, kind="stable").tolist(), views.files
    if files is None:
        files = {
            "train": {"frames": [{}] * int((~views.held_out).sum())},
            "val": {"frames": [{}] * int(views.held_out.sum())},
        }
    if sum(len(table["frames"]) for table in files.values()) != len(order) or any(
        "/" in split or split == ".." for split in files
    ):
        raise ValueError("its splits do not match its views")
    lenses = [_lens_keys(lens, *views.pixels.shape[1:3]) for lens in each_lens(views.lens, len(order))]
    folder.mkdir(parents=True)
    for split, table in files.items():
        own, order, frames = order[: len(table["frames"])], order[len(table["frames"]) :], []
        common = lenses[own[0] if own else 0] if all(lenses[view] == lenses[own[0]] for view in own) else {}
        for index, (view, frame) in enumerate(zip(own, table["frames"], strict=True)):
            name = str(frame.get("file_path", "")).replace("\\", "/")
            name = name if is_plain_name(name) else f"./{split or 'images'}/r_{index}"
            name += ".png" if Path(name).suffix.lower() in (".jpg", ".jpeg", ".webp", ".tif", ".tiff", ".bmp") else ""
            target = folder / (name if name.lower().endswith(".png") else f"{name}.png")
            target.parent.mkdir(parents=True, exist_ok=True)
            Image.fromarray(views.pixels[view]).save(target)
            camera = {"file_path": name, "transform_matrix": (views.poses[view] @ _FLIP_AXES).tolist()}
            frames.append(frame | camera | ({} if common else lenses[view]))
        names = {old.get("file_path"): new["file_path"] for old, new in zip(table["frames"], frames, strict=True)}
        splits = {key: [names.get(name, name) for name in table[key]] for key in _SPLIT_KEYS if table.get(key)}
        text = json.dumps(common | table | splits | {"frames": frames}, indent=1)
        (folder / ("transforms.json" if split == ONE_TABLE else f"transforms_{split}.json")).write_text(text)
