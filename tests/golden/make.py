"""Writes the golden files that are missing. Existing ones are never replaced: every later version must read them.

PYTHONPATH=tests/support python tests/golden/make.py
"""

import shutil
import tempfile
import zlib
from pathlib import Path

import nibabel
import numpy as np
import soundfile
import tifffile
import trimesh
import zarr
from netcdf_files import write_enhanced
from PIL import Image
from tiny import PHOTO, balls, climate, plain_maml, smooth, thumbnails, tiny, tiny_patches, train, weather
from zarr.codecs.numcodecs import Delta

import mscn_fast as mf
from mscn_fast.codec.formats.priors import as_text
from mscn_fast.signals import modality_for
from mscn_fast.zarr_codec import MscnCodec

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
for prefix, bundled in (("", "photos-v1"), ("v2-", "photos-v2")):
    stripes = (np.indices((20, 24, 3)).sum(0) % 3 == 0).astype(np.uint8) * 255
    keep(f"{prefix}photo", crop, bundled)
    keep(f"{prefix}photo-looks", PHOTO[40:104, 110:206], bundled, quality=60, tune="looks")
    keep(f"{prefix}photo-finest", crop[:20, :30], bundled, quality=100)
    keep(f"{prefix}drawing", stripes, bundled, quantiser="context")
    keep(f"{prefix}photo-uniform", crop[:20, :30], bundled, bits=5)
    keep(f"{prefix}photo-two-tiles", np.tile(PHOTO[100:102], (1, 3, 1))[:, :1030], bundled, quality=10)
keep("grey-alpha-16", crop[..., :2].astype(np.uint16) * 257, "photos-v1")
keep("v2-grey-16", crop[..., :1].astype(np.uint16) * 257, "photos-v2")
keep("v2-photo-lanes", PHOTO[330:394, 130:226], "photos-v2", quality=96)
for name, config in {
    "modulations": plain_maml(),
    "patterns": plain_maml(sparsity={"per_signal": True}),
    "preconditioned": tiny(),
    "free-codes": tiny(signal={"flips": False}, training={"free_codes": True, "warm_start_batch": 8}),
    "activations": tiny(adaptation={"form": "activations"}),
    "gradients": tiny("sparse-gradients-maml"),
    "linear-gradients": tiny("sparse-gradients"),
    "sparse": tiny("sparse-gradients-maml", adaptation={"form": "sparse"}),
}.items():
    keep(name, thumbnails(1)[0], model(name, lambda config=config: train(config)))
keep("preconditioned-uniform", thumbnails(1)[0], model("preconditioned", None), bits=8)
keep("field", climate(2).where(lambda data: data.lat < 70), model("field", lambda: trained_on("fields", climate())))
keep("voxels", balls(2), model("voxels", lambda: trained_on("voxels", balls())))


def patch_model(name, preset, shape):
    signals = [smooth(shape, seed) for seed in range(8)]
    return model(f"signals/{name}", lambda: mf.train(signals, preset=tiny_patches(preset)))


(HERE / "signals").mkdir(exist_ok=True)
with tempfile.TemporaryDirectory() as folder:
    soundfile.write(sound := Path(folder, "a.wav"), smooth((301, 2), 9) / 90, 11025, "PCM_16")
    keep("signals/sound", sound, patch_model("sound", "audio", (400,)), quality=70)
    scan = nibabel.Nifti1Image((smooth((7, 6, 5), 9) * 50 + 400).astype("i2"), np.diag([-1.5, 0.5, 2, 1]))
    nibabel.save(scan, volume := Path(folder, "a.nii.gz"))
    keep("signals/volume", volume, patch_model("volume", "nifti", (11, 11, 11)), quality=70)
plane = np.where(np.eye(13, 18), np.nan, smooth((13, 18), 9) + 20).astype("f4")
keep("signals/plane", plane, patch_model("plane", "patches2d", (60, 60)), quality=70)
places = np.random.default_rng(0).random((40, 2)) * [90, 2]
stations = [mf.Samples(places[index:], np.sin(places[index:, 1] + index)) for index in range(12)]
keep("signals/samples", stations[5], model("signals/samples", lambda: mf.train(stations, preset=tiny("samples"))))

# Without a network, or with a whole NetCDF file around it.
(HERE / "bounded").mkdir(exist_ok=True)
fields = model("bounded/fields", lambda: mf.train([weather(40)], preset=tiny("fields")))
walk = np.random.default_rng(0).normal(size=(6, 14, 15)).cumsum(0).cumsum(1).cumsum(2)
keep("bounded/floats", np.where(walk > 9, np.nan, walk).astype("f4"), max_error=0.01)
keep("bounded/smooth", (99 * np.sin(np.indices((20, 33, 35)).sum(0) / 9)).astype("i1"), max_error=4)
keep("bounded/exact", walk[0], max_error=0)
keep("bounded/palette", (walk.astype(int) % 5) ** 9, max_error=0)
keep("bounded/bits", balls(2, 14), max_error=0)
keep("bounded/photo", crop, max_error=2)
keep("bounded/webp", (np.indices((40, 44, 4)).sum(0) % 3 * 100 + 55).astype(np.uint8))
keep("bounded/alpha-10-bits", np.dstack([crop, crop[..., 0] // 64]).astype(np.uint16) * 4)
keep("bounded/fields-learned", weather(3, seed=1).ts.values, fields, max_error=0.2)
with tempfile.TemporaryDirectory() as folder:
    netcdf = write_enhanced(Path(folder, "whole.nc"))
    keep("bounded/fields-archive", netcdf, fields, max_error=0.5, variable=["packed", "ts", "height"])
    keep("bounded/fields-network", weather(2, seed=1).where(lambda data: data.lat < 70), fields)
    trimesh.creation.icosphere(1).export(mesh := Path(folder, "ball.ply"))
    keep("bounded/mesh-distances", mesh, max_error=0.02, resolution=8)
    # Version 3.
    keep("bounded/mesh", mesh, max_error=0.02, resolution=8)
    Image.fromarray(crop).quantize(9).save(labels := Path(folder, "labels.png"))
    keep("bounded/indices", labels)
    tifffile.imwrite(heights := Path(folder, "heights.tif"), walk[0], extratags=[(42113, "s", 0, "-9999", True)])
    keep("bounded/raster", heights, max_error=0.1)
    keep("bounded/from-xarray", weather(1), max_error=0.5)
    each = {"max_relative_error": {"ts": 0.001}, "max_range_error": 0.01, "chunks": {"time": 2}}
    keep("bounded/each-its-own", netcdf, **each)
keep("bounded/relative", np.where(walk > 9, 0, walk).astype("f4"), max_relative_error=0.05)
waves = np.sin(np.indices((9, 60, 61)) / [[[[2]]], [[[9]]], [[[7]]]]).sum(0)
keep("bounded/quick", np.where(waves[:1] > 1.8, np.nan, waves).astype("f4"), max_error=0.003)

if not (store := HERE / "bounded/store.zarr").exists():
    rain = np.maximum(walk[:2], 0).astype("f4")
    arrays = {
        "lattice": {"data": rain, "serializer": MscnCodec(0.5, keep=[rain[1, 9, 9]])},
        "once": {"data": rain, "serializer": MscnCodec(0.5, rewritable=False)},
        "filtered": {"data": rain.astype("i4").ravel(), "serializer": MscnCodec(1), "filters": [Delta(dtype="<i4")]},
    }
    group = zarr.create_group(store)
    decoded = {name: group.create_array(name, compressors=None, **own)[:] for name, own in arrays.items()}
    np.savez_compressed(store.with_suffix(".npz"), **decoded)

if not (store := HERE / "bounded/v3-store.zarr").exists():
    arrays = {
        "relative": {"data": walk[:2].astype("f4"), "serializer": MscnCodec(max_relative_error=0.05)},
        "of-range": {"data": walk[:2].astype("f4"), "serializer": MscnCodec(max_range_error=0.01)},
        "learned": {"data": weather(2, seed=1).ts.values, "serializer": MscnCodec(0.2, tables=as_text(fields))},
    }
    group = zarr.create_group(store)
    decoded = {name: group.create_array(name, compressors=None, **own)[:] for name, own in arrays.items()}
    np.savez_compressed(store.with_suffix(".npz"), **decoded)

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

for name in ("run", "v2-run"):
    if not (HERE / f"{name}.checkpoint").exists():
        with tempfile.TemporaryDirectory() as folder:
            train(plain_maml(), output=Path(folder, name), steps=3)
            shutil.copy(Path(folder, f"{name}.checkpoint"), HERE)
