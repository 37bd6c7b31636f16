"""Trains the small presets and the paper's rivals on one core, and writes their tables and plots.

python benchmarks/paper_comparisons.py --cifar10 DIR --climate FILE.nc --shapes DIR -o docs/paper

Finished runs are kept in results.jsonl and not repeated. With --only, several processes can share the work.
"""

import argparse
import itertools
import json
import re
import time
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import learning_figures as figures
import machine
import torch
from learning_data import Sources, load
from paper_tables import write_report

import mscn_fast as mf
from mscn_fast.evaluation.references import linearised_figures, pca_figures
from mscn_fast.meta.objective import Surface
from mscn_fast.signals import Signal, modality_for
from mscn_fast.training.baselines import BASELINES
from mscn_fast.training.baselines import baseline as narrowed
from mscn_fast.training.data.corpus import split_items
from mscn_fast.training.report.pca_source import pca_from_data

SEEDS = range(3)
LONGER = 4  # times; such runs show whether the others have flattened
# The preset, the budgets and the minutes.
STRUCTURED = {"cifar10": ("small-images", (32, 64, 128), 1.0), "climate": ("fields", (16, 32, 64), 4.0)}
# Shapes and scenes flatten slowly, and CPUs differ fourfold in how far they get. So their long runs are given in
# steps of the warm start, and can be compared wherever each was made.
VOXEL_BUDGETS, VOXEL_STEPS = (32, 64, 128), 12_000
SCENE_STEPS = 66_000  # MSCN's in 64 minutes
RIVALS = ("mscn", "functa")
SPARSE_BUDGETS, SPARSE_MINUTES = (128, 512, 2048), 2.0  # of 4,995 weights
LINEAR_START_MINUTES = 3.0
SPARSE_METHODS = ("mscn", "fully-sparse", *BASELINES[1:])
CHANGES: dict[str, dict[str, Any]] = {
    "fully-sparse": {"adaptation": {"form": "sparse"}},
    "per-signal": {"sparsity": {"per_signal": True}},
    "linear-start": {"training": {"free_codes": False}, "adaptation": {"surface_weight": 0.98, "test_steps": 0}},
    "plain-maml": {"training": {"warm_start_ratio": 0}, "adaptation": {"steps": 3}},
}


class Experiment(NamedTuple):
    data: str
    preset: str
    method: str
    budget: int
    minutes: float = 0.0
    seed: int = 0
    warm_steps: int = 0  # in place of minutes

    @property
    def key(self) -> str:
        length = f"{self.warm_steps}steps" if self.warm_steps else f"{self.minutes:g}"
        return f"{self.data}/{self.preset}/{self.method}/{self.budget}/{length}/{self.seed}"


def seeded(experiment: Experiment, methods: Sequence[str] = RIVALS) -> Iterator[Experiment]:
    """Rivals follow each other, so that they meet the same machine."""
    return (experiment._replace(method=method, seed=seed) for seed in SEEDS for method in methods)


def on_shapes_and_scenes() -> Iterator[Experiment]:
    voxels, scenes = Experiment("voxels", "voxels", "simple", 128), Experiment("scenes", "scenes", "simple", 64)
    yield voxels._replace(method="linear-start", minutes=4)
    yield from seeded(voxels._replace(minutes=4))
    yield voxels._replace(method="mscn", minutes=30)
    for budget in VOXEL_BUDGETS:
        yield voxels._replace(budget=budget)
        yield from seeded(voxels._replace(budget=budget, warm_steps=VOXEL_STEPS))
    yield from (voxels._replace(method=method, warm_steps=LONGER * VOXEL_STEPS) for method in RIVALS)
    yield scenes
    for minutes in (4, 16):
        yield from seeded(scenes._replace(minutes=minutes))
    yield scenes._replace(method="mscn", minutes=LONGER * 16)
    yield scenes._replace(method="functa", warm_steps=SCENE_STEPS)


def experiments() -> Iterator[Experiment]:
    yield Experiment("cifar10", "thumbnails", "mscn", 192, 30)
    for data, preset, budget in (("cifar10", "small-images", 128), ("climate", "fields", 64)):
        yield from (Experiment(data, preset, "mscn", budget, minutes) for minutes in (30, 4))
    yield Experiment("distances", "sdf3d", "simple", 128)
    yield from (Experiment("distances", "sdf3d", method, 128, 4) for method in ("mscn", "linear-start"))
    yield Experiment("distances", "sdf3d", "mscn", 128, 30)
    for data, (preset, budgets, minutes) in STRUCTURED.items():
        methods = (*RIVALS, "per-signal") if data == "cifar10" else RIVALS
        for budget in budgets:
            yield (simple := Experiment(data, preset, "simple", budget))
            yield from seeded(simple._replace(minutes=minutes), methods)
        yield from (Experiment(data, preset, method, budgets[-1], LONGER * minutes) for method in methods)
    yield Experiment("cifar10", "small-images", "plain-maml", 128, 4)
    yield from on_shapes_and_scenes()
    for budget, method in itertools.product(SPARSE_BUDGETS, ("mscn", "dense-narrow")):
        yield Experiment("cifar10", "sparse-gradients", method, budget, LINEAR_START_MINUTES)
    sparse = "cifar10", "sparse-gradients-maml"
    for budget in SPARSE_BUDGETS:
        yield (simple := Experiment(*sparse, "simple", budget))
        yield from seeded(simple._replace(minutes=SPARSE_MINUTES), SPARSE_METHODS)
    for method in SPARSE_METHODS:
        if method != "scratch":  # which is not trained
            yield Experiment(*sparse, method, 512, LONGER * SPARSE_MINUTES)
    yield Experiment(*sparse, "random-pruning", 512, LONGER**2 * SPARSE_MINUTES)  # the one that still gains


def simple_answers(config: mf.Config, budget: int, train: list[Signal], test: list[Signal]) -> dict[str, Any]:
    kept = split_items(train, config.signal.holdout)[0]
    config = config.changed(signal={"value_range": modality_for(config.signal).value_range(kept)})
    modality, pca = modality_for(config.signal), pca_from_data(config, budget, train)
    result = {"mean": figures.training_mean(modality, kept, test)}
    if pca:
        result["pca"] = pca_figures(modality, test, pca)
    if pca and (surface := Surface.of(config)):
        result["pca_for_surface"] = figures.pca_for_the_surface(modality, test, pca, surface)
    return result


def trained(experiment: Experiment, config: mf.Config, train: list[Signal]) -> tuple[mf.Model, dict[str, int]]:
    steps, method, length = {}, experiment.method, {"minutes": experiment.minutes}
    if experiment.warm_steps:  # the later stages get their least, since only unquantised codes are judged
        config, length = config.changed(training={"warm_start_ratio": experiment.warm_steps}), {"steps": 1}
    budget: int | None = experiment.budget
    baseline = method if method in BASELINES else None
    if baseline == "dense-narrow" and config.method == "linear":  # with the same start as its rival
        narrow = narrowed(config.changed(sparsity={"budget": budget}), baseline).network
        sizes = {"width": narrow.width, "depth": narrow.depth}
        config, budget, baseline = config.changed(network=sizes, sparsity={"method": "none", "budget": 0}), None, None
    # The minutes are of CPU time, so that other work on the machine favours no method.
    with mock.patch.object(time, "monotonic", time.process_time), warnings.catch_warnings(action="ignore"):
        model = mf.train(
            train,
            preset=config.changed(training={"seed": experiment.seed}).changed(**CHANGES.get(method, {})),
            modulations=budget,
            baseline=baseline,
            report=lambda event: steps.update({event["stage"]: event["step"]}),
            **length,
        )
    assert model is not None
    return model, steps


def run(experiment: Experiment, train: list[Signal], test: list[Signal]) -> dict[str, Any]:
    config, method = mf.load_preset(experiment.preset), experiment.method
    test, by_adam = test[:: 20 if config.adapts_weights else 1], bool(config.adaptation.test_adam_rate)
    if by_adam:  # each signal takes 100 steps
        config = config.changed(coding={"items": 2, "quantiser": "uniform"})
    if method == "simple":
        return simple_answers(config, experiment.budget, train, test)
    model, steps = trained(experiment, config, train)
    result: dict[str, Any] = {"steps": steps, "numbers": model.space.size}
    if config.signal.patch:
        return result | {"curve": [figures.as_files(model, test, quality=quality) for quality in range(0, 65, 5)]}
    if by_adam:
        model = figures.with_best_adam_rate(model, split_items(train, config.signal.holdout)[1][:8])
        result["adam_rate"] = model.config.adaptation.test_adam_rate
    result["metrics"] = figures.unquantised(model, test)
    if experiment.seed == 0 and experiment.minutes and not by_adam:
        result |= {"file": figures.as_files(model, test, bits=8), "linearised": linearised_figures(model, test)}
    if method == "mscn":
        result["open_by_layer"] = figures.open_by_layer(model)
    if experiment.key == "cifar10/small-images/mscn/128/4/0":
        result["quantised"] = figures.by_bits_and_clip(model, train[:1000], test[:200])
    if method == "plain-maml":
        alphas = (1.0, 0.95, 0.9, 0.7, 0.5)
        result["ema"] = {str(a): figures.unquantised(model, test[:200], steps=10, ema=a)["psnr"] for a in alphas}
    return result


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for name in ("--cifar10", "--climate", "--shapes"):
        parser.add_argument(name, type=Path, required=True)
    parser.add_argument("--output", "-o", type=Path, required=True)
    parser.add_argument("--only", default="", help="a regular expression for data/preset/method/budget/length/seed")
    options = parser.parse_args()
    path, sources = options.output / "results.jsonl", Sources(options.cifar10, options.climate, options.shapes)
    torch.set_num_threads(1)

    def recorded_runs() -> list[dict[str, Any]]:
        return [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []

    for experiment in experiments():
        if re.search(options.only, experiment.key) and experiment.key not in {each["key"] for each in recorded_runs()}:
            result = {"key": experiment.key, **experiment._asdict(), "machine": machine.describe()}
            result |= run(experiment, *load(sources, experiment.data))
            with path.open("a") as file:
                print(json.dumps(result), file=file)
            print(experiment.key, result.get("metrics", ""), flush=True)
    write_report(recorded_runs(), options.output)


if __name__ == "__main__":
    main()
