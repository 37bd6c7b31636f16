"""A patch model's bytes at a signal-to-noise ratio, beside `max_error` with no model, and Opus or SPERR.

mscn train DATA/train -o MODEL --minutes 4
python benchmarks/patches.py DATA/test --model MODEL

Each file's size is read off its own curve at that ratio, and the sizes are added up. Ours are whole files. SPERR's
lack the header, and so the geometry. Opus is libopus through libsndfile, without the two Ogg pages of its header. It
aims at what is heard, and not at this ratio.
"""

import argparse
import io
from collections.abc import Iterable
from pathlib import Path

import machine
import numpy as np
import soundfile

import mscn_fast as mf
from mscn_fast.evaluation.bounded import rival_trial
from mscn_fast.signals.signal import Array

Trial = tuple[int, Array]  # the bytes, and what they decode to
RATIOS = (10, 15, 20, 25, 30)
BOUNDS = np.geomspace(2, 0.02, 14)  # in deviations


def sizes_at_ratios(original: Array, trials: Iterable[Trial]) -> Array:
    """NaN for a ratio that no trial reaches. Below the lowest trial, that one's size stands."""
    points = [(original.var() / (np.square(original - decoded).mean() + 1e-30), size) for size, decoded in trials]
    ratios, sizes = np.array(sorted(points)).T
    smallest = np.minimum.accumulate(sizes[::-1])[::-1]
    return np.exp(np.interp(RATIOS, 10 * np.log10(ratios), np.log(smallest), right=np.nan))


def opus(path: Path, level: float) -> Trial:
    frames, rate = soundfile.read(path)
    soundfile.write(file := io.BytesIO(), frames, rate, "OPUS", format="OGG", compression_level=level)
    sound = file.getvalue().split(b"OggS", 3)[3]
    return len(sound), soundfile.read(io.BytesIO(file.getvalue()))[0] * 32768


def codecs(path: Path, model: mf.Model, original: Array) -> dict[str, Iterable[Trial]]:
    def ours(own: mf.Model | None, **options: float) -> Trial:
        data = mf.encode(path, model=own, **options)
        return len(data), mf.decode(data, model=own)

    bounds, rival = BOUNDS * original.std(), dict[str, Iterable[Trial]]()
    if model.modality.name == "audio":
        rival["Opus"] = (opus(path, level) for level in (1, 0.99, 0.98, 0.97, 0.96, 0.94, 0.92, 0.88, 0.8, 0.6, 0))
    else:
        rival["SPERR"] = (rival_trial("SPERR", original.astype(np.float32), bound)[:2] for bound in 2 * bounds)
    return {
        "model": (ours(model, quality=quality) for quality in range(0, 80, 6)),
        "max_error": (ours(None, max_error=bound) for bound in bounds),
    } | rival


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--model", type=Path, required=True)
    options = parser.parse_args()
    model, sizes, values = mf.load_model(options.model), dict[str, list[Array]](), 0
    for path in model.modality.find(options.data):
        original = model.modality.to_memory(model.modality.read(path)).astype(float)
        values += original.size
        for name, trials in codecs(path, model, original).items():
            sizes.setdefault(name, []).append(sizes_at_ratios(original, trials))
    print(f"bits a value, on {machine.describe()}\n| dB | {' | '.join(map(str, RATIOS))} |")
    for name, own in sizes.items():
        cells = (
            f"{8 * each.sum() / values:.3f}" if np.isfinite(each).all() else f"{np.isnan(each).sum()} files fall short"
            for each in np.array(own).T
        )
        print(f"| {name} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
