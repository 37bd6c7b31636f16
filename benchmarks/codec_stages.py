"""What each stage of the bundled codec gains: python benchmarks/codec_stages.py PHOTOS KODAK

The first three rows have no context model. The second and third are ideal code lengths, under a
histogram for each coefficient from PHOTOS. The fourth fits a context model without prediction,
briefly. All other rows are real files from the shipped tables.
"""

import sys
from collections.abc import Callable
from pathlib import Path
from unittest import mock

import numpy as np
import torch
from torch import Tensor

import mscn_fast as mf
from mscn_fast.codec.encoder.options import EncodeOptions
from mscn_fast.codec.encoder.pipeline import Encoder
from mscn_fast.codec.quantisers.context import DEAD_ZONE, SEARCHES, step_size, with_costs
from mscn_fast.codec.tiles import join_patches
from mscn_fast.evaluation import curves
from mscn_fast.evaluation.classical import JPEG_2000
from mscn_fast.evaluation.metrics import bd_rate
from mscn_fast.signals import Signal
from mscn_fast.training.corpus import split_items
from mscn_fast.training.loop import Run
from mscn_fast.training.sources import load_items
from mscn_fast.training.stages.context import ContextNetwork, ContextStage
from mscn_fast.training.stages.predictor import Predictor
from mscn_fast.training.stages.samples import Samples, random_settings

QUALITIES, LARGEST = (10, 24, 38, 52), 400
Curve = list[tuple[float, float]]


def variant(model: mf.Model, tables: dict[str, Tensor]) -> mf.Model:
    """The model with other context tables, and no filter."""
    kept = {name: tensor for name, tensor in model.tensors.items() if not name.startswith("filter.")}
    return mf.Model(model.config, kept | {f"context.{name}": table for name, table in tables.items()})


def without_prediction(model: mf.Model, training: Tensor) -> mf.Model:
    predictor, network, run = (
        Predictor(model.space.size, used=False),
        ContextNetwork(model.space.size, 1),
        Run({"fit": 1.0}),
    )
    settings = random_settings(model.config.coding.step_range, run.step_for("steps"), len(training))
    samples = Samples(with_costs(predictor.tables() | network.tables()), training, settings, DEAD_ZONE)
    run.optimise(
        "fit",
        ContextStage(network, lambda has_time: samples, lambda own: network.start(own, run.step_for("start"))),
        1500,
    )
    return variant(model, predictor.tables() | network.tables())


@torch.no_grad()
def ideal_curve(model: mf.Model, items: list[Signal], parts: list, training: Tensor, rotation: Tensor) -> Curve:
    coder, coords, curve = model.coders["context"], model.modality.coordinates((16, 16), {}), []
    for size in (step_size(coder.setting_for(quality)) for quality in QUALITIES):

        def symbols(whitened: Tensor, size: float = size) -> Tensor:
            turned = whitened.flatten(0, -2) @ rotation / size
            return ((turned.abs() + DEAD_ZONE.rounding / 256).floor() * turned.sign()).clamp(-LARGEST, LARGEST)

        places = (symbols(training) + LARGEST).long()
        counts = torch.full((2 * LARGEST + 1, model.space.size), 0.02).scatter_add_(0, places, torch.ones(places.shape))
        bits, points = -(counts / counts.sum(0)).log2(), []
        for item, [(tiles, codes)] in zip(items, parts, strict=True):
            own = symbols(codes.numbers)
            numbers = coder.basis.synthesise(own @ rotation.T, size)
            unit = join_patches(
                model.learner.outputs(model.space.unpack(codes._replace(numbers=numbers)), coords), *tiles.tile[2:], 16
            )
            decoded = Signal(model.modality.from_unit(unit[:, : item.grid[0], : item.grid[1]], item.values.dtype, 3))
            points.append(
                (
                    float(bits.gather(0, (own + LARGEST).long()).sum()) / np.prod(item.grid),
                    model.modality.metrics(item, decoded)["psnr"],
                )
            )
        curve.append(tuple(np.mean(points, 0)))
    return curve


def main(photos: str, test: str) -> None:
    model = mf.load_model()
    items, plain, analyse = (
        load_items(model.modality, Path(test)),
        variant(model, {}),
        Encoder(model, EncodeOptions()).analyse,
    )
    parts = [analyse([item]) for item in items]
    known = {id(item): own for item, own in zip(items, parts, strict=True)}
    sources = split_items(load_items(model.modality, Path(photos)), model.config.signal.holdout)[0]
    training = torch.cat([analyse([Signal(item.values[:, 96:416, 96:416])])[0][1].numbers for item in sources])

    def real(used: mf.Model, effort: int, quantiser: str = "context", qualities: tuple[int, ...] = QUALITIES) -> Curve:
        encoder = Encoder(used, EncodeOptions(effort=effort, quantiser=quantiser))
        reuse = quantiser == "context" and effort <= 2  # the same inner steps
        with mock.patch.object(
            encoder, "analyse", (lambda signals: known[id(signals[0])]) if reuse else encoder.analyse
        ):
            return curves.pairs(curves.evaluate(encoder, items, qualities, perceptual=False)["curves"][curves.OURS])

    principal = torch.linalg.eigh(training.flatten(0, -2).T.cov())[1]
    stages: dict[str, Callable[[], Curve]] = {
        "The paper's quantiser, 3 to 6 bits": lambda: real(plain, 0, "uniform", (0, 17, 33, 50)),
        "Whitened principal components, one dead-zone step": lambda: ideal_curve(
            model, items, parts, training, principal
        ),
        "+ sparse rotation": lambda: ideal_curve(model, items, parts, training, torch.eye(model.space.size)),
        "+ context model": lambda: real(without_prediction(model, training), 0),
        "+ prediction from neighbours": lambda: real(plain, 0),
        "+ border filter (effort 0)": lambda: real(model, 0),
        "+ rate-distortion-optimised rounding (effort 1)": lambda: real(model, 1),
        f"+ trials of {SEARCHES[2].modes} modes (effort 2, the default)": lambda: real(model, 2),
        "+ wider search and more inner steps (effort 3)": lambda: real(model, 3),
    }
    anchor = curves.pairs(
        curves.mean_curve([list(curves.classical_points(JPEG_2000, curves.as_rgb(item), False)) for item in items])
    )
    print("| Stage | BD-rate against JPEG 2000 | Over |\n|---|---|---|")
    for name, curve in stages.items():
        percent, low, high = bd_rate(curve(), anchor) or (np.nan,) * 3
        print(f"| {name} | {percent:+.1f}% | {low:.1f} to {high:.1f} dB |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
