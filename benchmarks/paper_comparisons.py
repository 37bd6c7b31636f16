"""Reruns the paper's comparisons at a size that two cores allow, and writes their tables and plots.

python benchmarks/paper_comparisons.py --cifar10 DIR --climate FILE.nc --shapes DIR -o docs/paper

DIR holds a training and a test .npz, told apart by "train" and "test" in their names. Finished
runs are kept in results.json and not repeated. Rivals get the same steps, batches and data.
"""

import argparse
import functools
import json
import runpy
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

import mscn_fast as mf
from mscn_fast.codec.codes import Codes
from mscn_fast.codec.encoder.options import EncodeOptions
from mscn_fast.codec.encoder.pipeline import Encoder
from mscn_fast.codec.quantisers.uniform import BITS, UniformCoder, fit_uniform_tables
from mscn_fast.evaluation.curves import OURS, evaluate
from mscn_fast.files import write_bytes
from mscn_fast.meta.inner import fit
from mscn_fast.signals import Signal, modality_for
from mscn_fast.signals.sdf import mask_distances
from mscn_fast.training.baselines import BASELINES
from mscn_fast.training.sources import load_items

BUDGETS = (32, 64, 128)
SPARSE_BUDGETS = (128, 512, 2048)  # of 4,995 weights
BATCHES = {"small-images": 6, "fields": 4, "voxels": 4, "sdf2d": 4, "sdf3d": 4, "scenes": 2, "sparse-gradients": 3}
POINTS, RAYS = 1024, 12
Split = tuple[list[Signal], list[Signal]]


class Experiment(NamedTuple):
    data: str
    preset: str
    method: str
    budget: int
    steps: int

    @property
    def key(self) -> str:
        return f"{self.data}/{self.preset}/{self.method}/{self.budget}"


def experiments() -> Iterator[Experiment]:
    for budget in BUDGETS:
        for data, preset in (("cifar10", "small-images"), ("climate", "fields"), ("voxels", "voxels")):
            yield from (Experiment(data, preset, method, budget, 600) for method in ("mscn", "functa"))
    yield Experiment("cifar10", "small-images", "per-signal", 64, 600)
    yield from (Experiment("scenes", "scenes", method, 64, 600) for method in ("mscn", "functa"))
    yield from (Experiment(name, name, "mscn", 64, 500) for name in ("sdf2d", "sdf3d"))
    for budget in SPARSE_BUDGETS:
        yield from (
            Experiment("cifar10", "sparse-gradients", m, budget, 800) for m in ("mscn", "fully-sparse", *BASELINES[1:])
        )


def loader(options: argparse.Namespace) -> Callable[[str], Split]:
    def read(preset: str, path: Path) -> list[Signal]:
        with warnings.catch_warnings(action="ignore", category=mf.MscnWarning):  # the labels are left out
            return load_items(modality_for(mf.load_preset(preset).signal), path)

    def pair(preset: str, folder: Path, tested: int) -> Split:
        train, test = (read(preset, next(folder.glob(f"*{part}*.npz"))) for part in ("train", "test"))
        return train, test[:: len(test) // tested][:tested]

    def rendered(items: list[Signal]) -> list[Signal]:
        render_all = runpy.run_path(str(Path(__file__).parents[1] / "examples/render_shapes.py"))["render_all"]
        with tempfile.TemporaryDirectory() as folder:
            render_all([item.values[0, ..., 0] for item in items], Path(folder))
            return read("scenes", Path(folder))

    def distances(items: list[Signal], flat: bool) -> list[Signal]:
        masks = [np.pad(item.values[0, ..., 0] > 0, 1) for item in items]
        masks = [np.kron(mask.any(0), np.ones((2, 2), bool)) for mask in masks] if flat else masks
        return [Signal(mask_distances(mask)[None, ..., None]) for mask in masks]

    @functools.cache
    def load(name: str) -> Split:
        if name == "climate":
            months = read("fields", options.climate)
            return months[: len(months) * 4 // 5], months[len(months) * 4 // 5 :]
        if name in ("cifar10", "voxels"):
            return (
                pair("small-images", options.cifar10, 200) if name == "cifar10" else pair("voxels", options.shapes, 100)
            )
        train, test = load("voxels")
        if name == "scenes":
            return rendered(train[::25]), rendered(test[::5])
        return distances(train[::8], name == "sdf2d"), distances(test, name == "sdf2d")

    return load


def mean_metrics(model: mf.Model, test: list[Signal], guesses: list[np.ndarray]) -> dict[str, float]:
    found = [model.modality.metrics(item, Signal(guess, item.side)) for item, guess in zip(test, guesses, strict=True)]
    return {name: float(np.mean([each[name] for each in found])) for name in found[0]}


@torch.no_grad()
def unquantised(model: mf.Model, test: list[Signal], **inner: Any) -> dict[str, float]:
    modality, guesses = model.modality, []
    for item in test:
        adapted = fit(model.learner, modality.fitting_task(item), **inner)
        unit = modality.render(functools.partial(model.learner.outputs, adapted), item.grid, item.side)
        guesses.append(modality.from_unit(unit, item.values.dtype, item.values.shape[-1]))
    return mean_metrics(model, test, guesses)


def trivial(model: mf.Model, train: list[Signal], test: list[Signal]) -> dict[str, float]:
    """An empty grid for voxels, and otherwise the training mean (for scenes, the mean view)."""
    mean = np.mean(
        [item.values.mean((0, 1)) if model.modality.name == "scene" else item.values[0] for item in train], 0
    )
    mean = mean * (model.modality.name != "voxels")
    return mean_metrics(
        model, test, [np.broadcast_to(mean, item.values.shape).astype(item.values.dtype) for item in test]
    )


@torch.no_grad()
def ablations(model: mf.Model, train: list[Signal], test: list[Signal]) -> dict[str, Any]:
    def codes_of(items: list[Signal]) -> tuple[Any, Codes]:
        task = model.modality.fitting_task(Signal(np.concatenate([item.values for item in items])))
        return task, model.space.pack(fit(model.learner, task)).shaped(len(items), 1, 1)

    training, (task, codes), quantised = codes_of(train)[1], codes_of(test), []
    for clip in (3.0, 5.0, 9.0, 15.0):
        config = model.config.changed(coding={"clip": clip})
        coder = UniformCoder(config, model.space, fit_uniform_tables(config, training), model.device)
        for bits in BITS:
            streams = [own[0] for own in coder.quantise(codes, bits, 0)()]
            errors = model.learner.loss(
                model.space.unpack(coder.read(streams, bits, 1, 1)), model.learner.objective(task)
            )
            bpp = 8 * float(np.mean([len(stream) for stream in streams])) / task.targets.shape[1]
            quantised.append({"clip": clip, "bits": bits, "bpp": bpp, "psnr": float(-10 * errors.log10().mean())})
    ema = {str(alpha): unquantised(model, test, steps=10, ema=alpha)["psnr"] for alpha in (1.0, 0.95, 0.9, 0.7, 0.5)}
    return {"quantised": quantised, "ema": ema}


def run(experiment: Experiment, train: list[Signal], test: list[Signal]) -> dict[str, Any]:
    changes: dict[str, dict[str, Any]] = {
        "training": {"steps": experiment.steps, "batch": BATCHES[experiment.preset]},
        "coding": {"items": 64},
    }
    changes |= {
        "fully-sparse": {"adaptation": {"form": "sparse"}},
        "per-signal": {"sparsity": {"per_signal": True}},
    }.get(experiment.method, {})
    config = mf.load_preset(experiment.preset).changed(**changes)
    config = config.changed(signal={"points": min(config.signal.points, POINTS), "rays": min(config.signal.rays, RAYS)})
    if config.adapts_weights:  # each signal takes 100 Adam steps
        config, test = config.changed(coding={"items": 2}), test[::8]
    began = time.monotonic()
    model = mf.train(
        train,
        preset=config,
        modulations=experiment.budget,
        baseline=experiment.method if experiment.method in BASELINES else None,
    )
    assert model is not None
    result = {
        **experiment._asdict(),
        "seconds": time.monotonic() - began,
        "tested": len(test),
        "numbers": model.space.size,
    }
    result |= {"metrics": unquantised(model, test), "trivial": trivial(model, train, test)}
    if not config.adapts_weights:
        result["file"] = evaluate(Encoder(model, EncodeOptions()), test, [50], perceptual=False)["curves"][OURS][0]
    if experiment.method == "mscn":
        gate = model.learner.slot_gates()
        assert gate is not None
        sizes = (
            [w.numel() for w in model.learner.siren.weights]
            if config.adapts_weights
            else [config.network.width] * config.network.depth
        )
        result["open_by_layer"] = [float((part > 0).float().mean()) for part in gate[: sum(sizes)].split(sizes)]
    if experiment.key == "cifar10/small-images/mscn/128":
        result |= ablations(model, train[:1000], test)
    return result


def main() -> None:
    from paper_tables import write_report

    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for name in ("--cifar10", "--climate", "--shapes"):
        parser.add_argument(name, type=Path, required=True)
    parser.add_argument("--output", "-o", type=Path, required=True)
    options = parser.parse_args()
    path, load = options.output / "results.json", loader(options)
    results = json.loads(path.read_text()) if path.exists() else {}
    for experiment in experiments():
        if experiment.key not in results:
            results[experiment.key] = run(experiment, *load(experiment.data))
            print(experiment.key, results[experiment.key]["metrics"], flush=True)
            write_bytes(path, json.dumps(results, indent=1).encode() + b"\n", force=True)
    write_report(results, options.output)


if __name__ == "__main__":
    main()
