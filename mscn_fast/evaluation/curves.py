"""Rate-distortion curves of a model, and of the classical codecs beside it, from real files."""

import math
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import torch

from mscn_fast.codec.decoder.pipeline import decode_signals
from mscn_fast.codec.encoder.options import EncodeOptions
from mscn_fast.codec.encoder.pipeline import Encoder
from mscn_fast.codec.formats.container import pack_side
from mscn_fast.evaluation.classical import ClassicalCodec
from mscn_fast.evaluation.metrics import BD_RANGE, bd_rate, ms_ssim, ssimulacra2
from mscn_fast.signals import Signal
from mscn_fast.signals.images.pillow import to_8_bits
from mscn_fast.signals.metrics import psnr
from mscn_fast.signals.signal import Array

OURS = "mscn_fast"
FOR_LOOKS = f"{OURS}, looks"
LOOKS_RANGE = (0.15, 1.5)  # bpp
QUALITIES = (8.0, 17.0, 26.0, 35.0, 44.0, 53.0, 65.0, 80.0)
T = TypeVar("T")
Point = dict[str, Any]


def _timed(function: Callable[..., T], *arguments: Any) -> tuple[T, float]:
    began = time.perf_counter()
    result = function(*arguments)
    return result, time.perf_counter() - began


def as_rgb(item: Signal) -> Array:
    """An image item as every codec is judged on it: 8-bit RGB."""
    return np.ascontiguousarray(np.broadcast_to(to_8_bits(item.values[0]), (*item.grid, 3)))


def _image_metrics(original: Array, decoded: Array, perceptual: bool, is_for_looks: bool) -> Point:
    error = float(np.square(original.astype(np.float32) - decoded).mean(dtype=float)) / 255**2
    slow = ssimulacra2(original, decoded) if perceptual and is_for_looks else None
    return {"psnr": psnr(error), "ms_ssim": ms_ssim(original, decoded) if perceptual else None, "ssimulacra2": slow}


def our_points(encoder: Encoder, item: Signal, settings: dict[float, int], perceptual: bool) -> Iterator[Point]:
    """The inner loop runs once, and its time counts at every setting."""
    model, given = encoder.model, encoder.model.modality.standardised(item)
    side, (parts, adapting) = pack_side(given.side), _timed(encoder.analyse, [given])
    for label, plain in settings.items():
        setting = encoder.unclipped(parts, encoder.setting_for(item, plain))
        streams, coding = _timed(lambda at: encoder.quantise(parts, at)()[0], setting)
        data = encoder.file(given, side, setting, streams)
        (_, decoded), decoding = _timed(lambda file: next(decode_signals([file], model, 1.0, model.device)), data)
        point = {
            "setting": label,
            "bytes": len(data),
            "side_bytes": len(side),
            "bpp": 8 * len(data) / math.prod(item.grid),
        }
        if model.modality.is_picture:
            point |= _image_metrics(as_rgb(item), as_rgb(decoded), perceptual, encoder.tunes(item))
        else:
            point |= model.modality.metrics(item, decoded)
        yield point | {"encode_seconds": adapting + coding, "decode_seconds": decoding}


def classical_points(codec: ClassicalCodec, pixels: Array, perceptual: bool) -> Iterator[Point]:
    for setting in codec.settings:
        data, encoding = _timed(codec.encode, pixels, setting)
        decoded, decoding = _timed(codec.decode, data)
        point = {"setting": setting, "bytes": len(data), "bpp": 8 * len(data) / pixels[..., 0].size}
        yield (
            point
            | _image_metrics(pixels, decoded, perceptual, codec.is_for_looks)
            | {"encode_seconds": encoding, "decode_seconds": decoding}
        )


def mean_curve(by_item: Sequence[Sequence[Point]]) -> list[Point]:
    def mean(points: Sequence[Point], key: str) -> float | None:
        present = [point[key] for point in points if point[key] is not None]
        if key == "max_error" or key == "setting":
            return float(max(present))
        return float(np.mean(present)) if present else None

    return [{key: mean(points, key) for key in points[0]} for points in zip(*by_item, strict=True)]


def pairs(points: Sequence[Point]) -> list[tuple[float, float]]:
    return [(point["bpp"], point["psnr"]) for point in points]


def _perceptual_bd_rate(ours: Sequence[Point], theirs: Sequence[Point]) -> float | None:
    """At the same MS-SSIM, in dB, over the scores that our curve has within the BD-rate's range of PSNR."""
    if any(point["ms_ssim"] is None for point in (*ours, *theirs)):
        return None
    curve, anchor = ([(point["bpp"], psnr(1 - point["ms_ssim"])) for point in each] for each in (ours, theirs))
    by_psnr = np.array(sorted((point["psnr"], score) for point, (_, score) in zip(ours, curve, strict=True)))
    low, high = np.interp(BD_RANGE, *by_psnr.T)
    found = bd_rate(curve, anchor, (low, high))
    return found[0] if found else None


def _comparison(ours: Sequence[Sequence[Point]], theirs: Sequence[Sequence[Point]]) -> Point | None:
    overall = bd_rate(pairs(mean_curve(ours)), pairs(mean_curve(theirs)))
    each = [found[0] for a, b in zip(ours, theirs, strict=True) if (found := bd_rate(pairs(a), pairs(b)))]
    if overall is None:
        return None
    by_psnr = {
        "percent": overall[0],
        "psnr_range": overall[1:],
        "mean_of_images": float(np.mean(each)) if each else None,
    }
    return by_psnr | {"by_ms_ssim": _perceptual_bd_rate(mean_curve(ours), mean_curve(theirs))}


def _by_looks(ours: Sequence[Point], theirs: Sequence[Point], key: str) -> float | None:
    """One photo's BD-rate by this score, over the scores that our files have within the range of sizes."""
    if any(point[key] is None for point in (*ours, *theirs)):
        return None
    curve, anchor = (
        sorted((point["bpp"], psnr(1 - point[key]) if key == "ms_ssim" else point[key]) for point in each)
        for each in (ours, theirs)
    )
    low, high = np.interp(np.log(LOOKS_RANGE), np.log([bpp for bpp, _ in curve]), [score for _, score in curve])
    found = bd_rate(curve, anchor, (low, high))
    return found[0] if found else None


def compare_looks(ours: Sequence[Sequence[Point]], theirs: Sequence[Sequence[Point]]) -> dict[str, Point]:
    """For each score, the mean and the worst of the photos' own BD-rates."""
    found = {}
    for key in ("ssimulacra2", "ms_ssim"):
        if each := [own for pair in zip(ours, theirs, strict=True) if (own := _by_looks(*pair, key)) is not None]:
            found[key] = {"percent": float(np.mean(each)), "worst": max(each), "photos": len(each)}
    return found


def evaluate(
    encoder: Encoder,
    items: Sequence[Signal],
    qualities: Sequence[float] = QUALITIES,
    rivals: Sequence[ClassicalCodec] = (),
    *,
    perceptual: bool = True,
    done: Callable[[], None] = lambda: None,
) -> dict[str, Any]:
    """Every codec's curve in one schema: at each setting, the mean over the items of each figure.

    Our curve is tuned for PSNR. Photos get a second one, for looks.
    """
    plain = Encoder(encoder.model, replace(encoder.options, tune="psnr"))
    has_looks = perceptual and all(map(encoder.tunes, items))
    by_setting = {encoder.coder.setting_for(quality): quality for quality in qualities if EncodeOptions(quality)}
    settings = {quality: setting for setting, quality in by_setting.items()}
    measured: dict[str, list[list[Point]]] = defaultdict(list)
    for item in items:
        measured[OURS].append(list(our_points(plain, item, settings, perceptual)))
        if has_looks:
            measured[FOR_LOOKS].append(list(our_points(encoder, item, settings, perceptual)))
        for codec in rivals:
            measured[codec.name].append(list(classical_points(codec, as_rgb(item), perceptual)))
        done()
    return {
        "model": encoder.model.identity.hex(),
        "quantiser": encoder.quantiser,
        "effort": encoder.options.effort,
        "items": len(items),
        "device": str(encoder.model.device),
        "threads": torch.get_num_threads(),
        "curves": {name: mean_curve(by_item) for name, by_item in measured.items()},
        "bd_rate_range": BD_RANGE,
        "bd_rate": {codec.name: _comparison(measured[OURS], measured[codec.name]) for codec in rivals},
        "looks": {
            codec.name: compare_looks(measured[FOR_LOOKS], measured[codec.name]) for codec in rivals if has_looks
        },
    }
