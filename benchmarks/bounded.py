"""The figures of docs/scientific.md: bytes, time and memory within a largest error.

python benchmarks/bounded.py --climate FILE.nc --others FILE.nc... --rain FILE.nc... --shapes DIR -o docs/bounded

The model learns from the first four fifths of FILE.nc, and the rest is coded. Models are kept in --models.
"""

import argparse
import bz2
import io
import json
import statistics
import tempfile
import time
from pathlib import Path
from typing import Any

import h5py
import hdf5plugin
import machine
import netCDF4
import numpy as np
import xarray
from learning_data import Sources, load
from memory import in_fresh_process, netcdf_job
from scipy.ndimage import zoom

import mscn_fast as mf
from mscn_fast.bounded.arrays import write_array
from mscn_fast.bounded.chunks import write_on_lattice, write_once
from mscn_fast.bounded.ratios import Relative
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


def rain(file: Path) -> dict[str, int]:
    """Bytes for `pr` within 1% of each value. SZ knows no gaps, so it gets zeros there."""
    values = np.ma.filled(netCDF4.Dataset(file)["pr"][:].astype(np.float32), np.nan).squeeze()
    with h5py.File(io.BytesIO(), "w", rdcc_nbytes=0) as other:
        options = hdf5plugin.SZ(pointwise_relative=0.01)
        stored = other.create_dataset("pr", data=np.nan_to_num(values), chunks=values.shape, **options)
        return {"ours": len(write_array(values, 0.01, relative=Relative()).data), "SZ": stored.id.get_storage_size()}


def more_months(sources: Sources, count: int, enlarged: float = 1) -> np.ndarray:
    """The months over again, with noise on each point of their own grid."""
    months = np.concatenate([item.values[..., 0] for part in load(sources, "climate") for item in part])
    noise = np.random.default_rng(0).normal(0, 0.3, (count, *months.shape[1:])).astype(np.float32)
    months = np.resize(months, noise.shape) + noise * (count > len(months))
    return np.stack([zoom(month, enlarged, order=1) for month in months]) if enlarged > 1 else months


def times(options: argparse.Namespace, sources: Sources) -> dict[str, Any]:
    """Median seconds to encode and to decode 10 million values, at 0.1."""
    prior, results = mf.load_model(options.models / "fields.safetensors").prior, {}
    for name, array in (("small maps", more_months(sources, 1220)), ("large maps", more_months(sources, 100, 3.5))):
        codecs = {f"effort {effort}": (bounded.our_trial, array, 0.1, None, effort) for effort in range(5)}
        codecs |= {"SZ3": (bounded.rival_trial, "SZ3", array, 0.1)}
        codecs |= {"with the model": (bounded.our_trial, array, 0.1, prior)} if prior.suits(array.shape) else {}
        rounds = [[trial(*given)._replace(decoded=None) for trial, *given in codecs.values()] for _ in range(5)]
        results[name] = {
            codec: {"bytes": runs[0].size}
            | {key: statistics.median(getattr(run, key) for run in runs) for key in runs[0]._fields[2:]}
            for codec, runs in zip(codecs, zip(*rounds, strict=True), strict=True)
        }
    return results


def steps(sources: Sources) -> dict[str, Any]:
    """For 125 MB at 0.1: the file's bytes, and the median seconds to open it and read one time step."""
    results = {}
    for name, array in (("small maps", more_months(sources, 3815)), ("large maps", more_months(sources, 311, 3.5))):
        dataset, results[name] = xarray.Dataset({"ts": (("time", "y", "x"), array)}), {}
        layouts = {"default": {}, "one step a chunk": {"chunks": {"time": 1}}}
        layouts["large chunks, effort 3"] = {"chunks": {"time": (1 << 23) // array[0].size}, "effort": 3}
        with tempfile.TemporaryDirectory() as folder:
            for layout, given in layouts.items():
                mf.encode_to_file(dataset, path := Path(folder, f"{layout}.mscn"), max_error=0.1, **given)
                seconds = []
                for step in np.random.default_rng(0).integers(len(array), size=101):
                    began = time.perf_counter()
                    with xarray.open_dataset(path, engine="mscn") as opened:
                        values = opened.ts[step].values
                    seconds.append(time.perf_counter() - began)
                    assert np.abs(values - array[step]).max() <= 0.1
                results[name][layout] = {"bytes": path.stat().st_size, "seconds": statistics.median(seconds)}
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
    for name in ("--others", "--rain"):
        parser.add_argument(name, type=Path, nargs="*", default=[])
    parser.add_argument("--models", type=Path, default=Path("build/models"))
    parser.add_argument("--output", "-o", type=Path, required=True)
    options = parser.parse_args()
    sources = Sources(Path(), options.climate, options.shapes)
    results = {"machine": machine.describe(), "sizes": sizes(options, sources), "shapes": shapes(options, sources)}
    results |= {"zarr": zarr_sizes(options, sources), "times": times(options, sources), "memory": memory(sources)}
    results |= {"rain": {file.name: rain(file) for file in options.rain}, "steps": steps(sources)}
    name, first = next(iter(results["sizes"].items()))
    plot_bounds(first, name, options.output / "bounds.png")
    (options.output / "results.json").write_text(json.dumps(results, indent=1) + "\n")


if __name__ == "__main__":
    main()
