"""Plots: of size against error, of a model's gates, and of pictures with their residuals."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from mscn_fast.codec.decoder.pipeline import decode_signals
from mscn_fast.codec.encoder.options import EncodeOptions
from mscn_fast.codec.encoder.pipeline import Encoder
from mscn_fast.codec.model import ModelLike, load_model
from mscn_fast.core.extras import require
from mscn_fast.core.files import StrPath, atomic
from mscn_fast.errors import holding_warnings
from mscn_fast.evaluation.classical import ClassicalCodec
from mscn_fast.evaluation.curves import OURS, as_rgb
from mscn_fast.evaluation.metrics import Curve
from mscn_fast.signals import Signal
from mscn_fast.signals.metrics import psnr
from mscn_fast.signals.signal import Array

_CROP, _RESIDUAL_GAIN, _CROP_BPP = 192, 4, 0.25


def new_figure(width: float, height: float) -> Any:
    return require("matplotlib.figure", "plot").Figure((width, height), layout="constrained")


def save_figure(figure: Any, path: Path) -> None:
    with atomic(path, force=True) as draft:
        figure.savefig(draft, dpi=110)


def plot_curves(results: Mapping[str, Any], published: Mapping[str, Curve], title: str, path: Path) -> None:
    figure = new_figure(8, 5)
    axes = figure.add_subplot()
    metric = next((name for name in ("psnr", "iou") if name in results["curves"][OURS][0]), "bytes")
    for name, points in results["curves"].items():
        style = {"color": "black", "linewidth": 2.2, "zorder": 3} if name == OURS else {"linewidth": 1.2}
        axes.plot([p["bpp"] for p in points], [p[metric] for p in points], "o-", markersize=3, label=name, **style)
    for name, curve in published.items():
        axes.plot(*zip(*curve, strict=True), "x--", linewidth=1, markersize=4, label=f"{name} (published)")
    axes.set(
        xscale="log", xlabel="bits per pixel or point, whole file", ylabel="PSNR (dB)" if metric == "psnr" else metric
    )
    ticker = require("matplotlib.ticker", "plot")
    axes.xaxis.set(
        major_locator=ticker.LogLocator(subs=(1, 2, 5)), major_formatter="{x:g}", minor_formatter=ticker.NullFormatter()
    )
    axes.set_title(title, parse_math=False)
    axes.grid(alpha=0.3)
    axes.legend()
    save_figure(figure, path)


def plot_bounds(results: Mapping[str, Any], title: str, path: Path) -> None:
    figure = new_figure(7, 4.5)
    axes = figure.add_subplot()
    for name, points in results["curves"].items():
        style = {"color": "black", "linestyle": "-" if name == OURS else "--"} if name.startswith(OURS) else {}
        axes.plot([p["bound"] for p in points], [p["bits_a_value"] for p in points], marker="o", label=name, **style)
    bounds = [point["bound"] for point in results["curves"][OURS]]
    axes.set(xscale="log" if min(bounds) > 0 else "linear", xlabel="largest error allowed", ylabel="bits a value")
    axes.set_xticks(bounds, [f"{bound:g}" for bound in bounds])
    axes.minorticks_off()
    axes.set_ylim(bottom=0)
    axes.set_title(title, parse_math=False)
    axes.grid(alpha=0.3)
    axes.legend()
    save_figure(figure, path)


def plot_gates(model: ModelLike, path: StrPath | None = None, *, codes: Tensor | None = None) -> Any:
    """Draws which gates are open, and returns the Matplotlib figure. It needs the `plot` extra.

    Args:
        model: A `Model`, a path or a bundled name.
        path: A picture file to write, or to replace.
        codes: As for `Model.open_gates`. A gate's shade is then the share of those signals that open it.

    Raises:
        ModelError, InputError: As for `load_model` and `Model.open_gates`.
    """
    loaded = load_model(model)
    parts = loaded.open_gates(codes)
    if codes is not None and loaded.space.has_patterns:
        parts = {name: part.reshape(-1, *part.shape[codes.ndim - 1 :]).float().mean(0) for name, part in parts.items()}
    heights = [3.0 if part.ndim > 1 else 0.5 for part in parts.values()]
    figure = new_figure(8, sum(heights) + 0.6 * len(parts))
    cells = figure.subplots(len(parts), squeeze=False, height_ratios=heights).flat
    for axes, (name, part) in zip(cells, parts.items(), strict=True):
        axes.imshow(
            np.atleast_2d(part.float().numpy()), "Greys", aspect="auto", interpolation="nearest", vmin=0, vmax=1
        )
        axes.set_title(f"{name}: {float(part.sum()):g} of {part.numel()} open, in black")
        labels = ("unit", "layer") if name == "units" else ("input", "unit") if part.ndim > 1 else ("unit", "")
        axes.set(xlabel=labels[0], ylabel=labels[1])
        axes.locator_params(integer=True, min_n_ticks=1)
    if path is not None:
        save_figure(figure, Path(path))
    return figure


def at_rate(codec: ClassicalCodec, pixels: Array, bpp: float) -> bytes:
    """The smallest file of at least this rate: a tie goes to the rival."""
    if isinstance(codec.settings[0], float):
        return codec.encode(pixels, bpp)
    low, high = -1, 100
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (
            (low, middle) if 8 * len(codec.encode(pixels, middle)) >= bpp * pixels[..., 0].size else (middle, high)
        )
    return codec.encode(pixels, high)


def _versions(encoder: Encoder, item: Signal, rivals: Sequence[ClassicalCodec]) -> dict[str, Array]:
    model = encoder.model
    is_photo = model.modality.is_picture and min(item.grid) >= _CROP
    with holding_warnings():
        options = EncodeOptions(
            bpp=_CROP_BPP if is_photo else None, effort=encoder.options.effort, quantiser=encoder.quantiser
        )
        [data] = Encoder(model, options).encode([item])
    [(_, decoded)] = decode_signals([data], model, 1.0, model.device)
    if not is_photo:
        return {"original": model.modality.picture(item), f"{OURS}\n{len(data)} bytes": model.modality.picture(decoded)}
    pixels = as_rgb(item)
    files = {codec.name: at_rate(codec, pixels, 8 * len(data) / pixels[..., 0].size) for codec in rivals}
    versions = {"original": pixels}
    for name, file in ({OURS: data} | files).items():
        result = as_rgb(decoded) if name == OURS else ClassicalCodec.decode(file)
        quality = psnr(float(np.square(pixels.astype(np.float32) - result).mean()) / 255**2)
        versions[f"{name}\n{8 * len(file) / pixels[..., 0].size:.2f} bpp, {quality:.1f} dB"] = result
    top, left = ((length - _CROP) // 2 for length in item.grid)
    return {name: image[top : top + _CROP, left : left + _CROP] for name, image in versions.items()}


def plot_examples(encoder: Encoder, items: Sequence[Signal], rivals: Sequence[ClassicalCodec], path: Path) -> None:
    """For each item a row of decoded pictures, and a row of their residuals. Photos are cropped, at 0.25 bpp."""
    rows = [_versions(encoder, item, rivals) for item in items]
    columns = max(map(len, rows))
    height, width = rows[0]["original"].shape[:2]
    figure = new_figure(2.2 * columns * max(1, width / height) ** 0.5, 4.6 * len(rows) / max(1, width / height) ** 0.5)
    cells = figure.subplots(2 * len(rows), columns, squeeze=False)
    for cell in cells.flat:
        cell.set_axis_off()
    for index, versions in enumerate(rows):
        cells[2 * index + 1, 0].text(0.5, 0.5, f"residuals x{_RESIDUAL_GAIN}", ha="center")
        for column, (name, image) in enumerate(versions.items()):
            cells[2 * index, column].imshow(image, interpolation="nearest")
            cells[2 * index, column].set_title(name, fontsize=9)
            if column:
                residual = np.abs(image.astype(int) - versions["original"]) * _RESIDUAL_GAIN
                cells[2 * index + 1, column].imshow(residual.clip(0, 255), interpolation="nearest")
    save_figure(figure, path)
