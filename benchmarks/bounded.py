"""The figures of docs/scientific.md: bytes, time and memory within a largest error.

python benchmarks/bounded.py --climate FILE.nc --others FILE.nc... --shapes DIR -o docs/bounded

The model learns from the first four fifths of FILE.nc, and the rest is coded. Models are kept in --models.
"""

import argparse
import bz2
import json
import statistics
import tempfile
from pathlib import Path
from typing import Any

import machine
import netCDF4
import numpy as np
from learning_data import Sources, load
from memory import in_fresh_process, netcdf_job
from scipy.ndimage import zoom

import mscn_fast as mf
from mscn_fast.bounded.chunks import write_on_lattice, write_once
from mscn_fast.evaluation import bounded
from mscn_fast.evaluation.plots import plot_bounds
from mscn_fast.signals import Signal, modality_for

BOUNDS = (1.0, 0.5, 0.1, 0.02)


def trained(path: Path, items: list[Signal], preset: str, minutes: float) -> mf.Model:
    if not path.exists():
        mf.train(items, path, preset=preset, minutes=minutes, resume=True)
    return mf.load_model(path)


def sizes(options: argparse.Namespace, sources: Sources) -> dict[str, Any]:
    train, test = load(sources, "climate")
    model = trained(path := options.models / "fields.safetensors", train, "fields", 3)
    arrays = {f"{options.climate.name}, held out": np.concatenate([item.values for item in test])}
    arrays |= {file.name: modality_for(model.config.signal).read(file).values for file in options.others}
    return {
        name: bounded.evaluate_bounds([own], BOUNDS, model.prior, path, bounded.RIVALS) for name, own in arrays.items()
    }


def zarr_sizes(options: argparse.Namespace, sources: Sources) -> dict[str, dict[float, int]]:
    """Of the held-out months as one chunk."""
    months = np.concatenate([item.values[..., 0] for item in load(sources, "climate")[1]])
    prior = mf.load_model(options.models / "fields.safetensors").prior
    writers = {"rewritable": write_on_lattice, "written once": write_once}
    return {name: {x: len(write(months, x, prior, (), np.nan).data) for x in BOUNDS} for name, write in writers.items()}


def shapes(options: argparse.Namespace, sources: Sources) -> dict[str, float]:
    """Bytes a shape, for whole files."""
    model = trained(options.models / "voxels.safetensors", load(sources, "voxels")[0], "voxels", 3)
    grids = np.load(next(options.shapes.glob("*test*.npz")))["voxels"] > 0
    files = mf.encode_batch(grids, max_error=0, model=model)
    assert np.array_equal(mf.decode_batch(files, model=model), grids)
    return {
        "bzip2, a byte a voxel": statistics.mean(len(bz2.compress(grid.tobytes())) for grid in grids),
        "bzip2, a bit a voxel": statistics.mean(len(bz2.compress(np.packbits(grid).tobytes())) for grid in grids),
        "a file each, no model": statistics.mean(map(len, mf.encode_batch(grids, max_error=0))),
        "a file each": statistics.mean(map(len, files)),
        "all in one file": len(mf.encode(grids, max_error=0, model=model)) / len(grids),
    }


def times(options: argparse.Namespace, sources: Sources) -> dict[str, Any]:
    """Median seconds to encode and to decode, at 0.1. The months are repeated with noise, or enlarged."""
    months = np.concatenate([item.values[..., 0] for part in load(sources, "climate") for item in part])
    noise = np.random.default_rng(0).normal(0, 0.3, (1220, *months.shape[1:])).astype(np.float32)
    long, large = np.resize(months, noise.shape) + noise, zoom(months, (1, 3.5, 3.5), order=1)
    prior, results = mf.load_model(options.models / "fields.safetensors").prior, {}
    for name, array, own in (
        ("long", long, prior),
        ("long, twice", np.tile(long, (2, 1, 1)), prior),
        ("large", large, None),
    ):
        trials = [(bounded.our_trial(array, 0.1, own), bounded.rival_trial("SZ3", array, 0.1)) for _ in range(3)]
        results[name] = {"values": array.size} | {
            codec: {
                "bytes": runs[0].size,
                **{key: statistics.median(getattr(run, key) for run in runs) for key in runs[0]._fields[2:]},
            }
            for codec, runs in zip(("ours", "SZ3"), zip(*trials, strict=True), strict=True)
        }
    return results


def memory(sources: Sources) -> dict[str, Any]:
    """Peak megabytes and seconds, by the NetCDF file's megabytes."""
    months, results = np.concatenate([item.values[..., 0] for item in load(sources, "climate")[0]]), {}
    with tempfile.TemporaryDirectory() as folder:
        source, coded = Path(folder, "in.nc"), Path(folder, "out.mscn")
        for copies in (40, 200):
            with netCDF4.Dataset(source, "w") as file:
                axes = [
                    file.createDimension(name, length)
                    for name, length in zip("tyx", (None, *months.shape[1:]), strict=True)
                ]
                values = file.createVariable("values", "f4", axes)
                for copy in range(copies):
                    values[copy * len(months) : (copy + 1) * len(months)] = months + copy / 7
            jobs = {"encode": (source, coded), "decode": (coded, source)}
            results[f"{copies * months.nbytes / 1e6:.0f}"] = {
                name: in_fresh_process(netcdf_job, *paths) for name, paths in jobs.items()
            }
    return results


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for name in ("--climate", "--shapes"):
        parser.add_argument(name, type=Path, required=True)
    parser.add_argument("--others", type=Path, nargs="*", default=[])
    parser.add_argument("--models", type=Path, default=Path("build/models"))
    parser.add_argument("--output", "-o", type=Path, required=True)
    options = parser.parse_args()
    sources = Sources(Path(), options.climate, options.shapes)
    results = {"machine": machine.describe(), "sizes": sizes(options, sources), "shapes": shapes(options, sources)}
    results |= {"zarr": zarr_sizes(options, sources), "times": times(options, sources), "memory": memory(sources)}
    name, first = next(iter(results["sizes"].items()))
    plot_bounds(first, name, options.output / "bounds.png")
    (options.output / "results.json").write_text(json.dumps(results, indent=1) + "\n")


if __name__ == "__main__":
    main()
