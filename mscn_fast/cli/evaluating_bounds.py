"""The part of mscn eval that compares at a largest error."""

import importlib.util
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mscn_fast.cli.console import say, show_table
from mscn_fast.codec.encoder.options import EncodeOptions
from mscn_fast.codec.encoder.sources import config_for_bound, find_any, with_options
from mscn_fast.codec.formats.model_file import locate
from mscn_fast.codec.model import load_model
from mscn_fast.errors import InputError, warn
from mscn_fast.evaluation import bounded
from mscn_fast.signals import Signal
from mscn_fast.signals.modality import as_signal
from mscn_fast.signals.signal import Array


def read_arrays(data: Path, model: str | None, variables: Sequence[str]) -> list[Array]:
    """Each file's values."""
    if not (files := find_any(data) if data.exists() else []):
        raise InputError(f"{data} holds nothing to measure" if data.exists() else f"{data} does not exist")
    own, options = load_model(model).config.signal if model else None, EncodeOptions(variables=tuple(variables))
    modalities = (with_options(config_for_bound(file, own), options) for file in files)
    return [each.as_grid(as_signal(each, file)) for each, file in zip(modalities, files, strict=True)]


def stacks_of(items: Sequence[Signal]) -> list[Array]:
    """The items of each shape as one array."""
    shapes = dict.fromkeys(item.values.shape for item in items)
    return [np.concatenate([item.values for item in items if item.values.shape == shape]) for shape in shapes]


def measure(arrays: Sequence[Array], bounds: Sequence[float], model: str | None, with_rivals: bool) -> dict[str, Any]:
    if with_rivals and importlib.util.find_spec("hdf5plugin") is None:
        warn('SZ3, SPERR and ZFP are left out; they need: pip install ".[rivals]"')
        with_rivals = False
    prior, path = (load_model(model).prior, locate(model)) if model else (None, None)
    bounds = sorted(bounds or bounded.usual_bounds(arrays), reverse=True)
    return bounded.evaluate_bounds(arrays, bounds, prior, path, bounded.RIVALS if with_rivals else ())


def show(results: dict[str, Any]) -> None:
    curves, rows = results["curves"], []
    for index, own in enumerate(curves[bounded.OURS]):
        for name, points in curves.items():
            point = points[index]
            share = f"{point['bytes'] / curves['SZ3'][index]['bytes']:.2f}" if "SZ3" in curves else "-"
            figures = (f"{point[key]:.4g}" for key in ("bits_a_value", "max_error", "encode_seconds", "decode_seconds"))
            rows.append([f"{own['bound']:g}", name, f"{point['bytes']:,}", share, *figures])
    say(f"within a largest error, {results['values']:,} values")
    show_table(["bound", "codec", "bytes", "of SZ3's", "bits a value", "largest error", "encode s", "decode s"], rows)
    for point in results.get("paid_back", []):
        names = {bounded.NO_MODEL: "no model", "SZ3": "SZ3"}
        after = {
            name: f"after {point[key]:,} fields" if point[key] else "never"
            for key, name in names.items()
            if key in point
        }
        times = ", and ".join(f"{when} against {name}" for name, when in after.items())
        say(f"at {point['bound']:g}, the model's {results['model_bytes']:,} bytes are paid back {times}")
