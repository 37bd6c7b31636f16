"""With the real packages, which find the codec and the engine by their entry points."""

import json
import pickle
import subprocess
import sys

import numpy as np
import pytest
import xarray
import zarr
from netcdf_files import write_classic
from tiny import weather
from toolchain import ROOT

import mscn_fast as mf
from mscn_fast.codec.decoder import datasets
from mscn_fast.netcdf import schema
from mscn_fast.zarr_codec import MscnCodec

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:variable .* multiple fill values")


def stored_bytes(store):
    return sum(path.stat().st_size for path in (store / "ts/c").rglob("*") if path.is_file())


def test_dask_writes_and_reads_in_parallel_and_a_model_saves_bytes(tmp_path, field_model):
    fields = weather(12, seed=1)
    fields.ts[3, 5:9] = np.nan
    for name, model in (("alone", None), ("learned", field_model)):
        encoding = {"ts": {"serializer": MscnCodec(0.1, model), "compressors": None}}
        fields.chunk(time=3).to_zarr(tmp_path / name, encoding=encoding)
        back = xarray.open_zarr(tmp_path / name, decode_times=False).ts
        assert back.chunks[0] == (3,) * 4 and 0.09 < abs(back - fields.ts).max() <= 0.1
        assert back.isnull().equals(fields.ts.isnull())
    assert stored_bytes(tmp_path / "learned") < 0.8 * stored_bytes(tmp_path / "alone") < fields.ts.nbytes / 5


def test_a_reader_imports_nothing_and_needs_no_torch(tmp_path, field_model):
    serializer = {"name": "mscn", "configuration": {"max_error": 0.5, "model": str(field_model)}}
    weather().to_zarr(tmp_path / "s", encoding={"ts": {"serializer": serializer}})
    mf.encode_to_file(weather(), tmp_path / "s.mscn", max_error=0.5, model=field_model)
    program = (
        "import sys, xarray; sys.modules['torch'] = None; path, model = sys.argv[1:]\n"
        "one, other = xarray.open_zarr(path, chunks=None), xarray.open_dataset(path + '.mscn', model=model)\n"
        "print(float(abs(one.ts - other.ts).max()))"
    )
    done = subprocess.run([sys.executable, "-c", program, tmp_path / "s", field_model], capture_output=True, text=True)
    assert 0 < float(done.stdout or "nan") <= 1, done.stderr
    assert json.loads((tmp_path / "s/ts/zarr.json").read_text())["codecs"][0] == serializer


def test_appending_step_by_step_adds_no_error(tmp_path):
    fields = weather(10)
    encoding = {"ts": {"serializer": MscnCodec(0.5), "chunks": (8, 24, 40)}}
    fields.isel(time=[0]).to_zarr(tmp_path / "s", encoding=encoding)
    for step in range(1, 10):
        fields.isel(time=[step]).to_zarr(tmp_path / "s", append_dim="time")
    assert 0.4 < np.abs(zarr.open_group(tmp_path / "s")["ts"][:] - fields.ts.values).max() <= 0.5


@pytest.mark.parametrize("rewritable", [True, False])
def test_marks_of_gaps_stay_exact_in_shards(tmp_path, rewritable):
    values = np.random.default_rng(0).normal(0, 2, (40, 40)).astype("f4")
    values[::7, ::3], values[1, 1], values[2, 2] = -999.9, 1.3, -1e30
    codec = pickle.loads(pickle.dumps(MscnCodec(0.25, keep=[-999.9, 1.3, 0], rewritable=rewritable)))
    zarr.create_array(tmp_path / "s", data=values, chunks=(10, 20), shards=(20, 40), serializer=codec)
    back = zarr.open_array(tmp_path / "s")[:]
    assert all(np.array_equal(back == np.float32(mark), values == np.float32(mark)) for mark in (-999.9, 1.3, 0, -1e30))
    assert np.abs(back - values).max() <= 0.25 and zarr.open_array(tmp_path / "s").serializer == codec


def test_the_codec_refuses_what_it_cannot_keep(tmp_path, field_model):
    with pytest.warns(mf.MscnWarning, match=r"no stack of its grids \[24, 40\]"):
        zarr.create_array({}, data=np.ones((12, 40)), serializer=MscnCodec(1, field_model))
    with pytest.raises(mf.ConfigError, match="max_error"):
        MscnCodec(-1)
    with pytest.raises(mf.ConfigError, match="complex"):
        zarr.create_array({}, shape=(4,), dtype="c8", serializer=MscnCodec(1))
    array = zarr.create_array(tmp_path / "s", data=np.arange(99.0), serializer=MscnCodec(1), compressors=None)
    (tmp_path / "s/c/0").write_bytes((tmp_path / "s/c/0").read_bytes()[:-1])
    with pytest.raises(mf.FormatError, match="checksum"):
        array[:]


def test_the_engine_gives_what_the_decoded_file_gives(tmp_path, monkeypatch):
    monkeypatch.setattr(schema, "SLAB_VALUES", 500)
    mf.encode_to_file(write_classic(tmp_path / "in.nc"), tmp_path / "x.mscn", max_error=0.3)
    mf.decode_to_file(tmp_path / "x.mscn", tmp_path / "out.nc")
    for options in ({}, {"decode_cf": False}, {"chunks": {}, "drop_variables": "height", "decode_coords": "all"}):
        with xarray.open_dataset(tmp_path / "out.nc", **options) as expected:
            opened = xarray.open_dataset(tmp_path / "x.mscn", **options)
            xarray.testing.assert_identical(pickle.loads(pickle.dumps(opened)), expected)
            for picks in (
                {"time": -1, "lat": slice(20, 3, -3)},
                {"lon": [5, 1], "lat": slice(0, 0)},
                {"lat": 13, "lon": 2},
            ):
                xarray.testing.assert_identical(opened.isel(picks), expected.isel(picks))
    opened, shapes, read = xarray.open_dataset(tmp_path / "x.mscn"), [], datasets.read_array
    monkeypatch.setattr(datasets, "read_array", lambda *given: shapes.append(given[1]) or read(*given))
    assert opened.ts[2, 3].values.shape == (40,) and shapes == [(1, 12, 40)]


def test_the_engine_opens_groups_and_single_signals():
    tree = xarray.DataTree.from_dict(
        {"/": weather(2), "/a/b": xarray.Dataset({"n": ("k", ["x", "日本"])}, {"k": [1, 2]})}
    )
    data = mf.encode(tree, max_error=0)
    opened = xarray.open_datatree(data, engine="mscn", decode_times=False)
    xarray.testing.assert_identical(opened, tree)
    assert xarray.open_dataset(data, engine="mscn", group="a/b").n.sel(k=2) == "日本"
    assert xarray.open_dataarray(mf.encode(np.eye(3), max_error=0), engine="mscn").sum() == 3
    golden = ROOT / "tests/golden/field"
    assert xarray.open_dataset(f"{golden}.mscn", model=f"{golden}.safetensors", decode_times=False).ts.units == "K"
