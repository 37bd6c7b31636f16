"""Compresses a photo with the command line, restores it, and says how well that went.

python examples/round_trip.py [PHOTO]

Without an argument it takes scikit-image's astronaut. The files go into a new folder under demo/.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps

Path("demo").mkdir(exist_ok=True)
folder = Path(tempfile.mkdtemp(prefix="", dir="demo"))
original, coded, restored = folder / "original.png", folder / "photo.mscn", folder / "restored.png"
if len(sys.argv) > 1:
    ImageOps.exif_transpose(Image.open(sys.argv[1])).convert("RGB").save(original)
else:
    from skimage import data

    Image.fromarray(data.astronaut()).save(original)

for command in (["encode", original, "-o", coded], ["decode", coded, "-o", restored]):
    subprocess.run([sys.executable, "-m", "mscn_fast", *command], check=True)

before, after = (np.asarray(Image.open(path), float) / 255 for path in (original, restored))
psnr = -10 * np.log10(np.square(before - after).mean())
print(f"{original.stat().st_size:,} bytes as PNG, {coded.stat().st_size:,} as .mscn, PSNR {psnr:.2f} dB")
