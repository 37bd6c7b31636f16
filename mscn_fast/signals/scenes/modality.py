"""Scenes, fitted through differentiable volume rendering. A signal's grid is [views, height, width]."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mscn_fast.core.lazy import Tensor, torch
from mscn_fast.errors import InputError
from mscn_fast.signals.metrics import psnr
from mscn_fast.signals.modality import Modality
from mscn_fast.signals.scenes import cameras
from mscn_fast.signals.scenes.files import cameras_of, is_scene, read_views, side_of, views_of, write_views
from mscn_fast.signals.signal import LEFT_OUT, Array, Field, SideData, Signal, Task, without

_FITTING_DRAWS = 8  # the encoder fits this many times a training step's rays
_PREVIEW_RAYS, _FEWEST_PREVIEW_PIXELS = 1 << 16, 512  # of all views, and of each


def _points_along(origins: Array, directions: Array, depths: Array) -> Tensor:
    starts, along, distances = (torch.from_numpy(part.astype(np.float32)) for part in (origins, directions, depths))
    return (starts[:, None] + along[:, None] * distances[:, None]).flatten(0, 1)


def ray_points(poses: Array, lens: Array, views: Array, pixels: Array, size: Sequence[int], depths: Array) -> Tensor:
    """[rays * samples, 3]: points at `depths` along the rays through these views' flat pixel indices."""
    return _points_along(*cameras.rays(poses, lens, views, pixels, size), depths)


class Scenes(Modality):
    """The network gives colour and density, with no view direction, in front of a white background."""

    name = "scene"
    suffixes = ("",)
    preset = "scenes"
    fixed_axes, fixed_channels, noun, is_folder, gains_from_a_mean = 3, (3,), "a scene", True, False

    @classmethod
    def claims(cls, path: Path) -> bool:
        return path.is_dir() and is_scene(path)

    @property
    def inputs(self) -> int:
        return 3

    @property
    def outputs(self) -> int:
        return 4

    @classmethod
    def find(cls, path: Path) -> list[Path]:
        if is_scene(path) or not path.is_dir():
            return [path]
        return [scene for inner in sorted(path.iterdir()) if inner.is_dir() for scene in cls.find(inner)]

    def read(self, path: Path) -> Signal:
        views, layout = read_views(path)
        return Signal(views.pixels[None], side_of(views, layout))

    def from_memory(self, source: Any) -> Signal:
        raise InputError("a scene must be given as a folder, so that it has cameras")

    def write(self, signal: Signal, path: Path) -> None:
        layout = "srn" if signal.side.get("layout") == b"srn" else "nerf"
        write_views(views_of(signal.values[0], signal.side), layout, path)

    def for_network(self, signal: Signal) -> Signal:
        return Signal(signal.values, without(signal.side, LEFT_OUT))

    def value_range(self, signals: Sequence[Signal]) -> tuple[float, float]:
        return 0.0, 255.0

    def scaled_grid(self, grid: tuple[int, ...], scale: float) -> tuple[int, ...]:
        return grid[0], *super().scaled_grid(grid[1:], scale)

    def _depths(self) -> Array:
        return np.linspace(*self.config.ray_range, self.config.ray_samples)

    def composite(self, outputs: Tensor) -> Tensor:
        """[B, rays * samples, 4] -> [B, rays, 3]."""
        near, far = self.config.ray_range
        samples = outputs.unflatten(1, (-1, self.config.ray_samples))
        density = (torch.nn.functional.elu(samples[..., 3] * self.config.density_gain, 0.1) + 0.1).clamp(0, 10)
        depth = density * ((far - near) / (self.config.ray_samples - 1))
        reached = (depth - depth.cumsum(-1)).exp()
        weights = reached * -(-depth).expm1()
        return 1 + (weights.unsqueeze(-1) * (samples[..., :3] - 1)).sum(-2)

    def _draw(self, items: Sequence[Signal], randoms: Sequence[np.random.Generator], draws: int = 1) -> Task:
        coords, colours = [], []
        for item, random in zip(items, randoms, strict=True):
            count, *size = item.grid
            poses, lens, held_out = cameras_of(item.side, count)
            views = np.repeat(random.choice(np.flatnonzero(~held_out), self.config.views * draws), self.config.rays)
            pixels = random.integers(size[0] * size[1], size=len(views))
            coords.append(ray_points(poses, lens, views, pixels, size, self._depths()))
            colours.append(self.to_unit(item.values.reshape(count, -1, 3)[views, pixels]))
        return Task(torch.stack(coords), torch.stack(colours), self.composite)

    def training_tasks(self, items: Sequence[Signal], randoms: Sequence[np.random.Generator]) -> tuple[Task, Task]:
        return self._draw(items, randoms), self._draw(items, randoms)

    def sampled_task(self, items: Sequence[Signal], random: np.random.Generator, points: int) -> Task:
        rays, lines, colours = max(1, points // self.config.ray_samples), [], []
        for item in items:
            count, *size = item.grid
            poses, lens, held_out = cameras_of(item.side, count)
            seen = np.flatnonzero(~held_out)
            views, pixels = np.divmod(random.integers(len(seen) * size[0] * size[1], size=rays), size[0] * size[1])
            lines.append(cameras.rays(poses, lens, seen[views], pixels, size))
            colours.append(item.values.reshape(count, -1, 3)[seen[views], pixels])
        origins, directions = map(np.concatenate, zip(*lines, strict=True))
        coords = _points_along(origins, directions, self._depths())
        return Task(coords.view(len(items), -1, 3), self.to_unit(np.stack(colours)), self.composite)

    def fitting_task(self, signal: Signal) -> Task:
        return self._draw([signal], [np.random.default_rng(0)], _FITTING_DRAWS)

    def render(self, network: Field, grid: tuple[int, ...], side: SideData) -> Tensor:
        count, *size = grid
        poses, lens, _ = cameras_of(side, count)
        total, parts = int(np.prod(grid)), []
        for start in range(0, total, 8192):
            views, pixels = np.divmod(np.arange(start, min(start + 8192, total)), size[0] * size[1])
            parts.append(self.composite(network(ray_points(poses, lens, views, pixels, size, self._depths()))))
        return torch.cat(parts, 1).unflatten(1, grid)

    def _judged_views(self, item: Signal) -> Array:
        held_out = cameras_of(item.side, item.grid[0])[2]
        return np.flatnonzero(held_out) if held_out.any() else np.arange(len(held_out))

    def metrics(self, original: Signal, decoded: Signal) -> dict[str, float]:
        """The mean PSNR of the views that fitting never sees."""
        errors = [
            self.mean_squared_error(original.values[0, v], decoded.values[0, v]) for v in self._judged_views(original)
        ]
        return {"psnr": float(np.mean([psnr(error) for error in errors]))}

    def preview(self, item: Signal) -> tuple[float, Signal]:
        """Rendering every pixel of a real scene takes minutes. These are the ones nearest to a smaller view's rays."""
        count, height, width = item.grid
        scale = math.sqrt(max(_PREVIEW_RAYS / count, _FEWEST_PREVIEW_PIXELS) / (height * width))
        if scale >= 1:
            return 1.0, item
        size = self.scaled_grid(item.grid, scale)[1:]
        rows, columns = (((np.arange(length) + 0.5) * width / size[1]).astype(int) for length in size)
        return scale, Signal(item.values[:, :, np.minimum(rows, height - 1)[:, None], columns], item.side)

    def picture(self, item: Signal) -> Array:
        return np.hstack(list(item.values[0, self._judged_views(item)[:3]]))
