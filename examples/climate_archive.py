"""Stores temperatures within 0.1 K, as a .mscn file and as a Zarr store, and reads both with xarray.

python examples/climate_archive.py [FILE.nc]     needs the climate and zarr extras; without a file it makes up its own
"""

import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import xarray

import mscn_fast as mf
from mscn_fast.zarr_codec import MscnCodec

BOUND = 0.1


def made_up() -> xarray.Dataset:
    """Mountains that stay, and waves that travel."""
    time, lat, lon = np.ogrid[:120, -1.5:1.5:48j, 0:6.2:96j]
    mountains = np.random.default_rng(0).exponential(3, (48, 96))
    values = 250 + 45 * np.cos(lat) - mountains + 6 * np.sin(3 * lon + 0.7 * time) * np.sin(4 * lat + 0.3 * time)
    coords = {"lat": np.degrees(lat.ravel()), "lon": np.degrees(lon.ravel())}
    return xarray.Dataset({"ts": (("time", "lat", "lon"), values.astype("float32"), {"units": "K"})}, coords)


archive = xarray.open_dataset(sys.argv[1], decode_times=False) if len(sys.argv) > 1 else made_up()
name = max(archive.data_vars, key=lambda each: archive[each].size)
past, new = (archive.isel(time=part) for part in np.array_split(np.arange(archive.sizes["time"]), 2))

with tempfile.TemporaryDirectory() as folder:
    model, file, store = (Path(folder, each) for each in ("model.safetensors", "new.mscn", "new.zarr"))
    with warnings.catch_warnings(action="ignore", category=mf.MscnWarning):  # a bound needs only the model's tables
        mf.train([past], model, steps=1)
    mf.encode_to_file(new, file, max_error=BOUND, model=model)
    codec, whole_maps = MscnCodec(BOUND, model, rewritable=False), (20, *new[name].shape[1:])
    new.to_zarr(store, encoding={name: {"serializer": codec, "chunks": whole_maps}}, consolidated=False)

    opened = (
        xarray.open_dataset(file, model=model, decode_times=False),
        xarray.open_zarr(store, consolidated=False, decode_times=False),
    )
    errors = [float(abs(each[name] - new[name]).max()) for each in opened]
    sizes = file.stat().st_size, sum(path.stat().st_size for path in store.rglob("*") if path.is_file())
    print(f"{new[name].nbytes:,} bytes of values; without a model {len(mf.encode(new, max_error=BOUND)):,}")
    for kind, size, error in zip((".mscn", "Zarr"), sizes, errors, strict=True):
        print(f"{kind}: {size:,} bytes, largest error {error:.4f}")
