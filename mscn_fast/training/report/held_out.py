"""The last stages: PCA on the training items, and then the model beside it on the held-out ones."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor

from mscn_fast.codec.decoder.pipeline import decode_signals
from mscn_fast.codec.encoder.options import EncodeOptions
from mscn_fast.codec.encoder.pipeline import Encoder
from mscn_fast.codec.formats.container import pack_side
from mscn_fast.codec.model import Model
from mscn_fast.codec.tiles import patch_counts
from mscn_fast.errors import InputError, MscnWarning
from mscn_fast.evaluation.pca import MOST_BASIS_FLOATS, Pca, PcaFit, pca_of_few
from mscn_fast.evaluation.references import Figures, mean_figures, pca_figures
from mscn_fast.meta.stages import HELD_OUT, Step
from mscn_fast.signals import Signal
from mscn_fast.signals.arrays.measured import with_gaps
from mscn_fast.training.data.batches import Dataset
from mscn_fast.training.run.loop import Run

PCA, PCA_AGAIN = "PCA", "PCA again"
_LATER_PASSES = 2
_FEWEST_SAMPLES_A_NUMBER = 2  # with fewer than one, PCA would have fewer components than the model has numbers
_VALUES_AT_ONCE = 1 << 21
_PATCHES, _CROPPED_POINTS = 1 << 14, 1 << 16
_POINTS_AT_ONCE = 1 << 17
# By preference: the format, whether more is better, and a difference too small to matter (for RMSE, a share).
_METRICS = {
    "iou": ("IoU {:.3f}", 1, 0.005),
    "rmse": ("RMSE {:.4g}", -1, 0.005),
    "snr": ("SNR {:.2f} dB", 1, 0.05),
    "psnr": ("{:.2f} dB", 1, 0.05),
}
_STUDENTS_T = (12.71, 4.30, 3.18, 2.78, 2.57, 2.45, 2.36, 2.31, 2.26)  # at 95%, from one degree of freedom


def has_pca(data: Dataset, numbers: int) -> bool:
    """Scenes have none, nor have signals that are too large."""
    has_samples = data.variants > 1 or bool(data.modality.config.patch)
    return data.modality.is_on_grid and data.values_a_code * numbers <= MOST_BASIS_FLOATS and has_samples


def fit_pca(data: Dataset, numbers: int, run: Run) -> Pca | None:
    """On the items as training saw them, flips included. A plan without later passes gets the fewest samples."""
    if not has_pca(data, numbers):
        return None
    patch, items, values = data.modality.config.patch, data.items, data.values_a_code
    total = _PATCHES if patch else len(items) * (data.variants // data.count)
    at_once = max(2, numbers // 4, _VALUES_AT_ONCE // values)  # each chunk reads the whole basis
    order = run.step_for("PCA order").random().permutation(total)
    first = items[order[0] % len(items)]

    def chunk(index: int) -> tuple[Tensor, Tensor]:
        random, places = run.step_for(PCA, index).random(), order[index * at_once : (index + 1) * at_once]
        chosen = data.pick(random.random(len(places)).tolist()) if patch else [items[at % len(items)] for at in places]
        drawn = data.drawn
        coords, unit = data.on_common_points([first, *chosen], random)
        data.drawn = drawn  # every pass must see the same items
        return coords, unit[1:].flatten(1)

    most, fewest = (math.ceil(min(total, count) / at_once) for count in (total, _FEWEST_SAMPLES_A_NUMBER * numbers))
    if PCA_AGAIN not in run.plan:
        held = list[tuple[Tensor, Tensor]]()

        def hold(step: Step) -> None:
            if len(held) < fewest:  # a checkpoint from a faster machine may ask for more
                held.append(chunk(step.seed[-1]))

        run.collect(PCA, fewest, fewest, hold, scales=False)
        return pca_of_few(held[0][0], [values for _, values in held], numbers)

    fit = PcaFit(*chunk(0), numbers)  # outside the stage, so that its time all goes to samples

    def add(step: Step) -> None:
        fit.add(chunk(step.seed[-1])[1])

    chunks = len(run.collect(PCA, most, fewest, add, scales=False))
    pca = fit.end_pass()
    for _ in range(_LATER_PASSES):
        pca = fit.refined(chunk(index)[1] for index in range(chunks))
    return pca


def _cropped(item: Signal) -> Signal:
    """The middle of a large item."""
    side = round(_CROPPED_POINTS ** (1 / len(item.grid)))
    starts = [max(0, (length - side) // 2) for length in item.grid]
    values = item.values[:, *(slice(start, start + side) for start in starts)]
    return with_gaps(values, {})


def _file_figures(model: Model, items: Sequence[Signal]) -> list[Figures]:
    files, figures = Encoder(model, EncodeOptions(bits=8)).encode(items), []
    for item, file in zip(items, files, strict=True):
        scale, preview = model.modality.preview(item)
        [(_, decoded)] = decode_signals([file], model, scale, model.device)
        figures.append(model.modality.metrics(preview, decoded) | {"bytes": len(file) - len(pack_side(item.side))})
    return figures


def _pca_figures(model: Model, item: Signal, pca: Pca) -> Figures:
    """With as fine a quantiser, and counted at a byte a number."""
    figures = pca_figures(model.modality, [item], pca._replace(step=2 * model.config.coding.clip / 255))
    return figures | {"bytes": figures["numbers"] * math.prod(patch_counts(item.grid, model.config.signal.patch))}


def _line(comparison: dict[str, Any], metric: str) -> str:
    def cell(figures: Figures) -> str:
        return f"{_METRICS[metric][0].format(figures[metric])} in {figures['bytes']:,.0f} bytes"

    kind, pca = "held-out" if comparison["is_held_out"] else "training", comparison["pca"]
    ours = (
        f"on {comparison['items']} {kind} items, {comparison['numbers']} numbers at 8 bits: {cell(comparison['model'])}"
    )
    return (
        f"{ours}; PCA of {pca['samples']:,} samples: {cell(pca)}" if pca else f"{ours}; PCA does not apply to this data"
    )


def lead_over(ours: Sequence[Figures], theirs: Sequence[Figures], metric: str) -> dict[str, Any]:
    """The mean of the items' differences, the half-width of its 95% interval, and what may be said of it."""
    _, sign, slack = _METRICS[metric]
    leads = np.array([sign * (own[metric] - rival[metric]) for own, rival in zip(ours, theirs, strict=True)])
    mean, freedom = float(leads.mean()), len(leads) - 1
    if not freedom:
        return {"mean": mean, "margin": None, "verdict": "unclear"}
    factor = _STUDENTS_T[freedom - 1] if freedom <= len(_STUDENTS_T) else 1.96 + 2.8 / freedom
    margin = factor * float(leads.std(ddof=1)) / math.sqrt(len(leads))
    is_clear = abs(mean) > max(margin, slack * (mean_figures(theirs)[metric] if metric == "rmse" else 1))
    return {"mean": mean, "margin": margin, "verdict": ("ahead" if mean > 0 else "behind") if is_clear else "unclear"}


def _verdict_in_words(lead: dict[str, Any], metric: str) -> str:
    if lead["margin"] is None:
        return "One item cannot tell them apart"
    said = "No clear difference" if lead["verdict"] == "unclear" else f"The model is {lead['verdict']}"
    return f"{said}: its lead is {lead['mean']:+.3g} +/- {lead['margin']:.2g}{' dB' * metric.endswith('snr')}, at 95%"


def judge(model: Model, data: Dataset, held_out: Sequence[Signal], run: Run) -> None:
    """Reports the comparison, warns if the model is worse, and keeps the components for `mscn eval`."""
    patch, pca = model.config.signal.patch, fit_pca(data, model.space.size, run)
    items = [_cropped(item) if patch else item for item in held_out or data.items[:64]]
    at_once = 1 if model.learner.method.is_slow else max(1, _POINTS_AT_ONCE // math.prod(items[0].grid))
    ours, theirs = list[Figures](), list[Figures]()

    def measure(step: Step) -> None:
        nonlocal pca
        part = items[len(ours) : len(ours) + at_once]
        ours.extend(_file_figures(model, part))
        try:
            theirs.extend([_pca_figures(model, item, pca) for item in part] if pca else [])
        except InputError:  # the grids differ
            pca = None

    run.collect(HELD_OUT, math.ceil(len(items) / at_once), 1, measure)
    comparison: dict[str, Any] = {
        "items": len(ours),
        "is_held_out": bool(held_out),
        "numbers": model.space.size,
        "model": mean_figures(ours),
        "pca": mean_figures(theirs) | {"samples": pca.samples} if pca else None,
    }
    metric = next((name for name in _METRICS if name in ours[0]), None)
    run.state["pca"] = pca and {"model": model.digest, **pca._asdict()}
    run.save()
    if metric is None:  # a modality with figures of its own
        run.emit(HELD_OUT, 1.0, {"comparison": comparison})
        return
    line, verdict = _line(comparison, metric), ""
    if model.config.colour_pairs or (patch and 2 * model.space.size > data.values_a_code):
        line += ". Its codes are made for its own quantiser, so neither figure judges it; mscn eval does"
    elif pca and held_out:  # on its training items, PCA is exact or nearly so
        comparison["lead"] = lead = lead_over(ours, theirs, metric)
        line, verdict = f"{line}. {_verdict_in_words(lead, metric)}", lead["verdict"]
    run.emit(HELD_OUT, 1.0, {"comparison": comparison, "summary": line})
    if verdict == "behind":
        warnings.warn(f"the model is worse than PCA, so train it for longer: {line}", MscnWarning, stacklevel=3)
