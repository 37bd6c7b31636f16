"""The README's picture: python benchmarks/picture.py docs/decoded.jpg"""

import sys
from pathlib import Path

import numpy as np
from skimage import data

import mscn_fast as mf
from mscn_fast.evaluation.classical import JPEG
from mscn_fast.evaluation.plots import new_figure

if __name__ == "__main__":
    cat = data.chelsea()
    ours = mf.encode(cat, bpp=0.25)
    jpeg = next(file for quality in range(1, 100) if len(file := JPEG.encode(cat, quality)) >= len(ours))
    versions = {
        f"original: {cat.nbytes:,} bytes": cat,
        f"mscn_fast: {len(ours):,} bytes": mf.decode(ours),
        f"JPEG: {len(jpeg):,} bytes": JPEG.decode(jpeg),
    }
    figure = new_figure(9.6, 2.5)
    for axes, (title, pixels) in zip(figure.subplots(1, 3), versions.items(), strict=True):
        axes.imshow(np.asarray(pixels))
        axes.set_title(title, fontsize=10)
        axes.set_axis_off()
    figure.savefig(Path(sys.argv[1]), dpi=140, pil_kwargs={"quality": 90})
