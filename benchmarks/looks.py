"""Photos that are tuned for looks, beside AVIF at its defaults and JPEG XL.

python benchmarks/looks.py FOLDER [--held-out]    BD-rates by SSIMULACRA2 and by MS-SSIM
python benchmarks/looks.py --picture PNG          crops of scikit-image's photos, at equal sizes
"""

import argparse
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import torch
from PIL import Image, ImageDraw
from skimage import data

import mscn_fast as mf
from mscn_fast.codec.encoder.options import EncodeOptions
from mscn_fast.codec.encoder.pipeline import Encoder
from mscn_fast.evaluation import curves
from mscn_fast.evaluation.classical import AVIF_DEFAULTS, available_codecs
from mscn_fast.evaluation.plots import at_rate
from mscn_fast.signals import Signal

AVIF_420 = AVIF_DEFAULTS._replace(name="AVIF, defaults, 4:2:0", options=lambda quality: {"quality": int(quality)})
CROPS = {"hair and skin": (data.astronaut, 20, 140), "fur": (data.chelsea, 70, 200), "sky": (data.rocket, 100, 230)}
SIDE, LABEL = 176, 14


def measure(path: Path) -> dict[str, list[curves.Point]]:
    torch.set_num_threads(1)
    pixels, encoder = np.array(Image.open(path).convert("RGB")), Encoder(mf.load_model(), EncodeOptions(tune="looks"))
    settings = {quality: encoder.coder.setting_for(quality) for quality in curves.QUALITIES}
    rivals = [AVIF_420, *(codec for codec in available_codecs() if codec.is_for_looks)]
    found = {codec.name: list(curves.classical_points(codec, pixels, True)) for codec in rivals}
    return found | {curves.OURS: list(curves.our_points(encoder, Signal(pixels[None]), settings, True))}


def print_table(paths: list[Path]) -> None:
    with ProcessPoolExecutor() as pool:
        measured = list(pool.map(measure, paths))
    print("| Against | By SSIMULACRA2 | Worst photo | By MS-SSIM | Worst photo |\n|---|---|---|---|---|")
    for name in sorted(measured[0].keys() - {curves.OURS}):
        found = curves.compare_looks(*([photo[codec] for photo in measured] for codec in (curves.OURS, name)))
        print(f"| {name} |", *("{percent:+.1f}% | {worst:+.1f}% |".format(**each) for each in found.values()))


def comparison(crops: list[tuple[np.ndarray, int, int, float]]) -> Image.Image:
    """A row for each photo, top, left and bpp. AVIF's file is the smallest that is no smaller than ours."""
    sheet = Image.new("RGB", (4 * SIDE, len(crops) * (SIDE + LABEL)), "white")
    for row, (photo, top, left, bpp) in enumerate(crops):
        files = {f"ours, {tune}": mf.encode(photo, bpp=bpp, tune=tune) for tune in ("psnr", "looks")}
        avif = at_rate(AVIF_DEFAULTS, photo, 8 * len(files["ours, looks"]) / photo[..., 0].size)
        versions = {f"original; the others {bpp} bpp": photo, f"AVIF: {len(avif):,} bytes": AVIF_DEFAULTS.decode(avif)}
        versions |= {f"{name}: {len(file):,} bytes": mf.decode(file) for name, file in files.items()}
        for column, (title, pixels) in enumerate(versions.items()):
            x, y = column * SIDE, row * (SIDE + LABEL)
            sheet.paste(Image.fromarray(pixels[top : top + SIDE, left : left + SIDE - 2]), (x, y + LABEL))
            ImageDraw.Draw(sheet).text((x, y + 1), title, "black")
    return sheet


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path, nargs="?")
    parser.add_argument("--held-out", action="store_true", help="only every tenth photo by name")
    parser.add_argument("--picture", type=Path)
    options = parser.parse_args()
    if options.folder:
        print_table(sorted(options.folder.iterdir())[slice(9, None, 10) if options.held_out else slice(None)])
    if options.picture:
        crops = [
            (load(), top, left, bpp) for (load, top, left), bpp in zip(CROPS.values(), (0.5, 0.5, 0.15), strict=True)
        ]
        comparison(crops).save(options.picture, optimize=True)
