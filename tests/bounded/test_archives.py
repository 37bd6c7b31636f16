"""What an archive's keeper needs: a bound for each variable, its record, small reads, and damage that stays local."""

import io
import json
import pickle
import shutil

import fsspec
import numpy as np
import pytest
import xarray
import zarr
from netcdf_files import RAIN, WALK, write_variable
from tiny import weather

import mscn_fast as mf
from mscn_fast.cli import main
from mscn_fast.codec.formats.opening import open_coded
from mscn_fast.zarr_codec import MscnCodec, encoding_for, with_bounds

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")
AXES = ("time", "y", "x")
FIELDS = xarray.Dataset(
    {
        "tas": (AXES, (WALK + 280).astype("f4"), {"units": "K"}),
        "pr": (AXES, (RAIN**3 * 1e-9).astype("f4")),
        "wind": (AXES, WALK[::-1] / 7),
    },
    {"y": np.arange(40.0) / 3},
)
EACH = {"max_error": {"tas": 0.05}, "max_relative_error": {"pr": 0.01}, "max_range_error": 0.001}


def opened(data, **options):
    return xarray.open_dataset(data, engine="mscn", **options)


def command(capsys, *arguments):
    with pytest.raises(SystemExit) as stop:
        main(list(map(str, arguments)))
    return stop.value.code, "".join(capsys.readouterr())


def assert_each_within(back):
    errors, span = abs(back.astype(float) - FIELDS), float(np.ptp(FIELDS.wind.values))
    assert 0.04 < errors.tas.max() <= 0.05 and 0.0008 * span < errors.wind.max() <= 0.001 * span
    assert (errors.pr <= 0.01 * FIELDS.pr.astype(float)).all() and (errors.pr / FIELDS.pr).max() > 0.009
    assert back.y.equals(FIELDS.y) and back.tas.attrs == {"units": "K", "mscn_max_error": 0.05}
    assert back.pr.attrs == {"mscn_max_relative_error": 0.01}
    assert back.wind.attrs == {"mscn_max_error": pytest.approx(0.001 * span)}


def test_each_variable_has_its_own_bound_and_says_so(tmp_path, capsys):
    assert_each_within(opened(mf.encode(FIELDS, **EACH)))
    FIELDS.to_netcdf(source := tmp_path / "a.nc")
    flags = "--max-error", "tas=0.05", "--max-relative-error", "pr=0.01", "--max-range-error", "0.001"
    assert command(capsys, "encode", source, *flags)[0] == 0
    coded = tmp_path / "a.mscn"
    assert command(capsys, "decode", coded, "-o", tmp_path / "b.nc")[0] == 0
    assert_each_within(xarray.load_dataset(tmp_path / "b.nc"))
    text = command(capsys, "info", coded)[1]
    assert all(words in text for words in ("within 0.05 K", "within 1% of each value", "within 0.1% of the range"))
    assert json.loads(command(capsys, "info", coded, "--json")[1])["bounds"]["pr"] == {"max_relative_error": 0.01}


@pytest.mark.parametrize("rewritable", [True, False])
def test_and_so_in_a_store(tmp_path, rewritable):
    with_bounds(FIELDS, **EACH, rewritable=rewritable).to_zarr(tmp_path / "s")
    assert_each_within(back := xarray.open_zarr(tmp_path / "s").load())
    assert not FIELDS.pr.attrs and not FIELDS.pr.encoding
    with pytest.warns(mf.MscnWarning, match="within 0.15 K of the first original"):
        assert with_bounds(back, {"tas": 0.1}).tas.attrs["mscn_max_error"] == pytest.approx(0.15)
    FIELDS.to_zarr(tmp_path / "t", encoding=encoding_for(FIELDS, {"tas": 0.05}))
    with pytest.warns(mf.MscnWarning, match="already coded within 0.05 K"):
        encoding_for(xarray.open_zarr(tmp_path / "t"), {"tas": 0.1})


def test_errors_add_up_when_data_is_coded_again():
    first = opened(mf.encode(FIELDS, **EACH))
    with pytest.warns(mf.MscnWarning) as caught:
        second = opened(mf.encode(first, max_error={"tas": 0.1, "pr": 1e-7}))
    assert [str(each.message).split("it is within ")[1] for each in caught] == [
        "0.15 K of the first original",
        "1e-07 plus 1% of each value of the first original",
    ]
    assert second.tas.attrs["mscn_max_error"] == pytest.approx(0.15) and second.wind.attrs == first.wind.attrs
    assert (abs(second.pr - FIELDS.pr.astype(float)) <= 1e-7 + 0.01 * FIELDS.pr).all()


@pytest.mark.parametrize("offset", [0, 300, -2.005])
@pytest.mark.parametrize("scale", [np.float32(0.01), np.float64(-0.01)])
def test_a_relative_bound_is_of_the_unpacked_values(tmp_path, scale, offset):
    stored = (WALK * 300).astype("i2")
    stored[0, :3] = -9999
    path = write_variable(tmp_path / "a.nc", stored, -9999, scale_factor=scale, add_offset=scale.dtype.type(offset))
    before, after = xarray.load_dataset(path).v, opened(data := mf.encode(path, max_relative_error=0.02)).v
    assert (
        after.isnull().equals(before.isnull())
        and not (abs(after.astype(float) - before) > 0.02 * abs(before.astype(float))).any()
    )
    assert len(data) < 0.9 * len(mf.encode(path, max_error=0)) and mf.verify(data, path) == []


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"max_error": {"snow": 1}}, "no variable 'snow'; choose from: tas, pr, wind"),
        ({"max_error": {"tas": -1}}, "max_error of tas must be 0 or a positive"),
        ({"max_relative_error": 1}, "for 1%, give 0.01"),
        ({"max_range_error": float("nan")}, "positive number"),
        ({"max_error": "1"}, "positive number"),
        ({"max_error": {}}, "names no variable"),
        ({"max_error": 1, "max_range_error": 0.1}, "only one of"),
        ({"max_error": {"pr": 1}, "max_relative_error": {"pr": 0.1}}, "only one of .* for pr"),
        ({"max_error": {"pr": 1, "/pr": 2}}, "two bounds"),
        ({"max_error": {"pr": 1}, "variable": "tas"}, "tas has no bound"),
        ({"max_relative_error": 0.1, "quality": 50}, "only one of"),
        ({"max_error": 1, "chunks": {"month": 1}}, "choose from: .*time"),
        ({"max_error": 1, "chunks": {"time": 0}}, "whole numbers"),
    ],
    ids=str,
)
def test_a_wrong_name_or_bound_is_told_before_any_work(options, words):
    with pytest.raises(mf.MscnError, match=words):
        mf.encode_to_file(FIELDS, file := io.BytesIO(), **options)
    assert not file.getvalue()


def test_a_single_signal_takes_a_name_only_from_a_npz(tmp_path):
    np.savez(path := tmp_path / "a.npz", big=WALK, small=RAIN[0])
    data = mf.encode(path, max_relative_error={"small": 0.1})
    assert mf.decode(data).shape == RAIN[0].shape and mf.verify(data, path) == []
    with pytest.raises(mf.InputError, match="without a name"):
        mf.encode(WALK, max_error={"tas": 1})


class Counted(io.RawIOBase):
    def __init__(self, data):
        self.inner, self.count = io.BytesIO(data), 0
        self.seek, self.tell, self.seekable = self.inner.seek, self.inner.tell, self.inner.seekable

    def read(self, size=-1):
        self.count += len(data := self.inner.read(size))
        return data


@pytest.fixture(scope="module")
def long():
    dataset = xarray.Dataset({"v": (AXES, np.random.default_rng(0).normal(size=(40, 40, 50)))})
    return dataset, mf.encode(dataset, max_error=0.001, chunks={"time": 2})


def test_a_part_is_read_at_the_price_of_a_part(long, monkeypatch):
    (dataset, data), system, asked = long, fsspec.filesystem("memory"), []
    assert abs(opened(file := Counted(data)).v[7] - dataset.v[7]).max() <= 0.001 and file.count < len(data) / 15
    system.pipe("/long.mscn", data)
    cat = type(system).cat_file
    monkeypatch.setattr(type(system), "cat_file", lambda *given, **span: asked.append(cat(*given, **span)) or asked[-1])
    with system.open("/long.mscn") as remote:
        sources = [opened(remote), opened("memory://long.mscn", chunks={}), opened(Counted(data))]
    for own in sources:
        assert pickle.loads(pickle.dumps(own)).v[7].equals(opened(data).v[7])
    assert sources[1].v.chunks[0] == (2,) * 20 and 0 < sum(map(len, asked)) < len(data) / 5
    system.rm("/long.mscn")


def test_damage_stays_in_its_chunk(long, tmp_path, capsys):
    (dataset, data), (entry,) = long, open_coded(long[1]).index.entries
    damaged = bytearray(data)
    for number in (3, 11):
        damaged[5 + sum(entry.sizes[:number]) + 99] ^= 4
    back = opened(bytes(damaged)).v
    assert back[:6].equals(opened(data).v[:6]) and back[24:].equals(opened(data).v[24:])
    with pytest.raises(mf.FormatError, match=r"v\[time 6:8, y 0:40, x 0:50\] is damaged"):
        back[7].load()
    (tmp_path / "a.mscn").write_bytes(damaged)
    (tmp_path / "b.mscn").write_bytes(data)
    status, text = command(capsys, "verify", tmp_path)
    assert status == 1 and "time 6:8" in text and "time 22:24" in text and "1 sound, 1 failed" in text
    dataset.to_netcdf(tmp_path / "b.nc")
    assert command(capsys, "verify", tmp_path / "b.mscn", "--original", tmp_path)[0] == 0
    (dataset + 0.01 * (dataset.time == 5)).to_netcdf(tmp_path / "c.nc")
    status, text = command(capsys, "verify", tmp_path / "b.mscn", "--original", tmp_path / "c.nc")
    assert status == 1 and "v[time 4:6, y 0:40, x 0:50]: 2,000 of 4,000 values are out of bounds" in text


def test_no_flipped_bit_in_the_index_loses_a_large_file(long):
    data, expected = long[1], opened(long[1]).v[-1].load()
    for place in range(5 + sum(open_coded(data).index.entries[0].sizes), len(data), 3):
        damaged = data[:place] + bytes([data[place] ^ 16]) + data[place + 1 :]
        assert opened(damaged).v[-1].equals(expected)
    assert "can still be read" in mf.verify(damaged)[0] and "cut short" in mf.verify(data[:-30])[0]


@pytest.mark.parametrize(
    "options", [{"max_error": 0}, {"max_error": 0.1}, {"max_relative_error": 0.1}, {"max_range_error": 0.01}], ids=str
)
def test_verify_checks_single_signals(options):
    data = mf.encode(WALK, **options)
    assert mf.verify(data) == mf.verify(data, WALK) == [] and "checksum" in mf.verify(data[:-1])[0]
    assert mf.verify(data, WALK * 2) and "shape" in mf.verify(data, WALK[1:])[0]


@pytest.mark.parametrize("change", [{"max_error": 0.2}, {"max_relative_error": 0.1}])
def test_a_chunk_notices_other_settings(tmp_path, change):
    zarr.create_array(tmp_path, data=WALK, serializer=MscnCodec(0.1), compressors=None)
    metadata = json.loads((tmp_path / "zarr.json").read_text())
    metadata["codecs"][0]["configuration"] = change
    (tmp_path / "zarr.json").write_text(json.dumps(metadata))
    with pytest.raises(mf.FormatError, match="other settings"):
        zarr.open_array(tmp_path)[:]


def test_a_store_travels_with_its_model(tmp_path, field_model):
    fields, model = weather(6, seed=1), shutil.copy(field_model, tmp_path / "model.safetensors")
    for embed in (True, False):
        fields.to_zarr(tmp_path / str(embed), encoding=encoding_for(fields, 0.1, model=model, embed=embed))
    model.unlink()
    moved = shutil.move(tmp_path / "True", tmp_path / "moved")
    assert abs(xarray.open_zarr(moved).ts.values - fields.ts.values).max() <= 0.1
    with pytest.raises(mf.ModelError, match="no model"):
        xarray.open_zarr(tmp_path / "False").ts.load()
    codec = zarr.open_array(moved / "ts").serializer.to_dict()
    codec["configuration"]["tables"] = "AAAA" + codec["configuration"]["tables"][4:]
    with pytest.raises(mf.ModelError, match="inside the store is damaged"):
        zarr.create_array({}, data=fields.ts.values, serializer=codec)


@pytest.mark.parametrize("rewritable", [True, False])
def test_the_codec_takes_a_share_of_each_chunks_range(rewritable):
    values, codec = WALK + 1000, MscnCodec(max_range_error=0.01, rewritable=rewritable)
    array = zarr.create_array({}, shape=values.shape, chunks=(2, 40, 50), dtype="f8", serializer=codec)
    for rows in np.array_split(np.arange(40), 8 if rewritable else 1):
        array[:, rows[0] : rows[-1] + 1] = values[:, rows]
    assert 0.001 < np.abs(array[:] - values).max() / np.ptp(values) <= 0.01
