"""Posed views on disk: the SRN and NeRF-synthetic layouts."""

import json
import math
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image

from mscn_fast.errors import InputError
from mscn_fast.signals.image_files import read_image, to_8_bits
from mscn_fast.signals.signal import Array

NERF_SPLITS = ("train", "val")
# NeRF-synthetic cameras look along -z with y up; SRN's, and ours, along +z with y down.
_FLIP_AXES = np.diag([1.0, -1.0, -1.0, 1.0])
_SRN_HOLDS_OUT_EVERY = 5


class Views(NamedTuple):
    pixels: Array  # [V, H, W, 3] uint8, on white
    poses: Array  # [V, 4, 4] camera to world
    lens: Array  # focal length and principal point (x, y), in image widths
    held_out: Array  # [V] bool


def is_scene(folder: Path) -> bool:
    return (folder / "transforms_train.json").is_file() or ((folder / "rgb").is_dir() and (folder / "pose").is_dir())


def _on_white(paths: list[Path]) -> Array:
    images = [Image.fromarray(to_8_bits(read_image(path)[0])).convert("RGBA") for path in paths]
    if len({image.size for image in images}) != 1:
        raise InputError("a scene needs views, all of one size")
    white = Image.new("RGBA", images[0].size, "white")
    return np.stack([np.asarray(Image.alpha_composite(white, image))[..., :3] for image in images])


def _text(path: Path) -> str:
    content = path.read_bytes()
    return content.decode(json.detect_encoding(content))


def _read_nerf(folder: Path) -> Views:
    splits = [folder / f"transforms_{split}.json" for split in NERF_SPLITS]
    tables = [json.loads(_text(path)) for path in splits if path.is_file()]
    frames = [frame for table in tables for frame in table["frames"]]
    paths = [folder / frame["file_path"].replace("\\", "/") for frame in frames]
    pixels = _on_white([path if path.is_file() else path.with_name(f"{path.name}.png") for path in paths])
    poses = np.array([frame["transform_matrix"] for frame in frames], float).reshape(-1, 4, 4) @ _FLIP_AXES
    lens = np.array([0.5 / math.tan(tables[0]["camera_angle_x"] / 2), 0.5, 0.5 * pixels.shape[1] / pixels.shape[2]])
    return Views(pixels, poses, lens, np.arange(len(frames)) >= len(tables[0]["frames"]))


def _read_srn(folder: Path) -> Views:
    paths = sorted(path for path in (folder / "rgb").iterdir() if path.suffix.lower() in (".png", ".jpg"))
    poses = np.array([_text(folder / "pose" / f"{path.stem}.txt").split() for path in paths], float)
    # "focal cx cy 0", the grid's centre, a scale, then "height width".
    numbers = [float(word) for word in _text(folder / "intrinsics.txt").split()[:10]]
    held_out = np.arange(len(paths)) % _SRN_HOLDS_OUT_EVERY == _SRN_HOLDS_OUT_EVERY - 1
    return Views(_on_white(paths), poses.reshape(len(paths), 4, 4), np.array(numbers[:3]) / numbers[9], held_out)


def read_views(folder: Path) -> tuple[Views, str]:
    """The views, and the name of their layout."""
    if not is_scene(folder):
        raise InputError("a scene is a folder with transforms_train.json, or with rgb/, pose/ and intrinsics.txt")
    layout = "nerf" if (folder / "transforms_train.json").is_file() else "srn"
    try:
        return _read_nerf(folder) if layout == "nerf" else _read_srn(folder), layout
    except (KeyError, IndexError, TypeError, ValueError, ZeroDivisionError) as error:
        raise InputError(f"the scene's cameras or views cannot be read: {error}") from None


def write_views(views: Views, layout: str, folder: Path) -> None:
    height, width = views.pixels.shape[1:3]
    if layout == "srn":
        for name in ("rgb", "pose"):
            (folder / name).mkdir(parents=True)
        focal, centre_x, centre_y = views.lens * width
        (folder / "intrinsics.txt").write_text(f"{focal} {centre_x} {centre_y} 0.\n0. 0. 0.\n1.\n{height} {width}\n")
        for index, (pixels, pose) in enumerate(zip(views.pixels, views.poses, strict=True)):
            Image.fromarray(pixels).save(folder / "rgb" / f"{index:06d}.png")
            np.savetxt(folder / "pose" / f"{index:06d}.txt", pose.reshape(1, 16))
        return
    for split, chosen in zip(NERF_SPLITS, (~views.held_out, views.held_out), strict=True):
        (folder / split).mkdir(parents=True)
        frames = []
        for index, (pixels, pose) in enumerate(zip(views.pixels[chosen], views.poses[chosen], strict=True)):
            Image.fromarray(pixels).save(folder / split / f"r_{index}.png")
            frames.append({"file_path": f"./{split}/r_{index}", "transform_matrix": (pose @ _FLIP_AXES).tolist()})
        table = {"camera_angle_x": 2 * math.atan(0.5 / views.lens[0]), "frames": frames}
        (folder / f"transforms_{split}.json").write_text(json.dumps(table, indent=1))
