"""Writes the golden files that are missing. Existing ones are never replaced: every later version must read them.

PYTHONPATH=tests/support python tests/golden/make.py
"""

import shutil
import tempfile
import zlib
from pathlib import Path

import numpy as np
from tiny import PHOTO, balls, climate, plain_maml, thumbnails, tiny, train

import mscn_fast as mf
from mscn_fast.signals import modality_for

HERE = Path(__file__).parent


def model(name, make):
    path = HERE / f"{name}.safetensors"
    if not path.exists():
        make().save(path)
    return path


def trained_on(preset, source):
    config = tiny(preset, signal={"points": 64})
    return mf.train([modality_for(config.signal).from_memory(source)], preset=config)


def keep(name, source, model=None, **options):
    if not (HERE / f"{name}.mscn").exists():
        data = mf.encode(source, model=model, **options)
        (HERE / f"{name}.mscn").write_bytes(data)
        np.savez_compressed(HERE / f"{name}.npz", decoded=mf.decode(data, model=model))


def refuse(name, change):
    body = change((HERE / "photo.mscn").read_bytes()[:-4])
    if not (HERE / "refused" / f"{name}.mscn").exists():
        (HERE / "refused" / f"{name}.mscn").write_bytes(body + zlib.crc32(body).to_bytes(4, "little"))


crop = PHOTO[90:127, 190:243]
keep("photo", crop)
keep("photo-finest", crop[:20, :30], quality=100)
keep("drawing", (np.indices((20, 24, 3)).sum(0) % 3 == 0).astype(np.uint8) * 255)
keep("photo-uniform", crop[:20, :30], bits=5)
keep("photo-two-tiles", np.tile(PHOTO[100:102], (1, 3, 1))[:, :1030], quality=10)
keep("grey-alpha-16", crop[..., :2].astype(np.uint16) * 257)
for name, config in {
    "modulations": plain_maml(),
    "patterns": plain_maml(sparsity={"per_signal": True}),
    "preconditioned": tiny(),
    "free-codes": tiny(signal={"flips": False}, training={"free_codes": True, "warm_start_batch": 8}),
    "activations": tiny(adaptation={"form": "activations"}),
    "gradients": tiny("sparse-gradients"),
    "sparse": tiny("sparse-gradients", adaptation={"form": "sparse"}),
}.items():
    keep(name, thumbnails(1)[0], model(name, lambda config=config: train(config)))
keep("preconditioned-uniform", thumbnails(1)[0], model("preconditioned", None), bits=8)
keep("field", climate(2).where(lambda data: data.lat < 70), model("field", lambda: trained_on("fields", climate())))
keep("voxels", balls(2), model("voxels", lambda: trained_on("voxels", balls())))

(HERE / "refused").mkdir(exist_ok=True)
refuse("later-version", lambda body: body[:3] + b"\xc8" + body[4:])
refuse("unknown-quantiser", lambda body: body[:4] + b"\x07" + body[5:])
refuse("unknown-model", lambda body: body[:5] + b"\0\0\0\0" + body[9:])
refuse("no-rows", lambda body: body[:11] + b"\0" + body[12:])
refuse("four-gigapixels", lambda body: body[:11] + b"\x80\x80\x04" * 2 + body[13:])
refuse("large-with-no-data", lambda body: body[:11] + b"\x90\x4e" * 2 + body[13:])
refuse("side-data-bomb", lambda body: body[:4] + b"\x21" + body[5:13] + b"\xff\xff\xff\xff\x01\x01\0" + body[13:])
refuse("short-stream", lambda body: body[:-1])
refuse("long-stream", lambda body: body + b"\0")

if not (HERE / "run.checkpoint").exists():
    with tempfile.TemporaryDirectory() as folder:
        train(plain_maml(), output=Path(folder, "run"), steps=3)
        shutil.copy(Path(folder, "run.checkpoint"), HERE)
