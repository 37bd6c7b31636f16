"""What each stage of the bundled codec gains, and what each effort costs: python benchmarks/codec_stages.py KODAK"""

import sys
from pathlib import Path
from unittest import mock

import numpy as np
import torch
from machine import describe, keep_heap

import mscn_fast as mf
from mscn_fast.codec.codes import Codes
from mscn_fast.codec.encoder.options import EncodeOptions
from mscn_fast.codec.encoder.pipeline import Encoder
from mscn_fast.codec.patch_network import PatchNetwork
from mscn_fast.evaluation import curves
from mscn_fast.evaluation.metrics import bd_rate
from mscn_fast.meta.linearisation import Linearisation
from mscn_fast.training.data.sources import load_items

QUALITIES = (10, 20, 30, 40, 50)


def without_filter(model: mf.Model) -> mf.Model:
    return mf.Model(
        model.config, {name: each for name, each in model.tensors.items() if not name.startswith("filter.")}
    )


def main(folder: str) -> None:
    keep_heap()
    model = mf.load_model()
    items, linear = load_items(model.modality, Path(folder)), Linearisation(model.learner, model.patch_coords)
    origin, jacobian = linear.at(model.patch_coords)

    def linear_outputs(network: PatchNetwork, codes: Codes) -> np.ndarray:
        outputs = origin + torch.as_tensor(codes.numbers).flatten(0, -2) @ jacobian.T
        return outputs.view(len(outputs), len(model.patch_coords), -1).numpy()

    def curve(used: mf.Model, effort: int = 2) -> list[curves.Point]:
        encoder = Encoder(used, EncodeOptions(effort=effort))
        return curves.evaluate(encoder, items, QUALITIES, perceptual=False)["curves"][curves.OURS]

    def show(name: str, points: list[curves.Point], is_timed: bool = True) -> None:
        percent, *_ = bd_rate(curves.pairs(points), curves.pairs(anchor)) or (np.nan,)
        seconds = f"{np.mean([point['encode_seconds'] for point in points]):.2f}" if is_timed else ""
        print(f"| {name} | {percent:+.1f}% | {seconds} |", flush=True)

    anchor = curve(mf.load_model("photos-v1"))
    print(f"{describe()}\n\n| Stage | BD-rate against photos-v1 | Seconds to encode |\n|---|---|---|")
    show("photos-v1", anchor)
    show("Effort 0, without the filter", curve(without_filter(model), 0), is_timed=False)
    for effort in range(5):
        show(f"Effort {effort}", curve(model, effort))
    with mock.patch.object(PatchNetwork, "__call__", linear_outputs):
        show("Effort 2, decoded by the network's linearisation", curve(model), is_timed=False)


if __name__ == "__main__":
    main(*sys.argv[1:])
