"""The whole NetCDF file comes back."""

import functools
import io
import json

import netCDF4
import numpy as np
import pytest
import xarray
from hypothesis import given, settings
from hypothesis import strategies as st
from netcdf_files import assert_same_files, write_classic, write_enhanced
from packaging.version import Version
from tiny import tiny, weather

import mscn_fast as mf
from mscn_fast.codec.encoder import datasets
from mscn_fast.netcdf import reading, schema
from mscn_fast.netcdf.conventions import Numbers
from mscn_fast.netcdf.units import same_units

CLASSIC = ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA"]


@pytest.fixture
def through(tmp_path):
    def run(source, model=None, **options):
        mf.encode_to_file(source, tmp_path / "x.mscn", model=model, force=True, **options)
        mf.decode_to_file(tmp_path / "x.mscn", tmp_path / "out.nc", model=model, force=True)
        return tmp_path / "out.nc"

    return run


@pytest.mark.parametrize("format", [*CLASSIC, "NETCDF4_CLASSIC"])
def test_classic_files(through, tmp_path, format):
    source = write_classic(tmp_path / "in.nc", format)
    assert_same_files(source, through(source, max_error=0.25), {"ts": 0.25})
    assert_same_files(source, through(source, max_error=0))


def test_groups_and_every_type(through, tmp_path):
    source = write_enhanced(tmp_path / "in.nc")
    assert_same_files(
        source, through(source, max_error=0.1, variable=["height", "packed"]), {"height": 0.1, "packed": 0.1}
    )
    with reading.opened(source) as before, reading.opened(tmp_path / "out.nc") as after:
        assert before.schema.groups == after.schema.groups and before.schema.groups[0].attributes[3].layout == "string"


@pytest.mark.parametrize("options", [{"max_error": 0.5}, {"quality": 70}])
def test_with_a_model_and_in_slabs(through, tmp_path, field_model, monkeypatch, options):
    monkeypatch.setattr(schema, "SLAB_VALUES", 1000)
    monkeypatch.setattr(datasets, "_NETWORK_VALUES", 1000)
    sizes, stored = [], reading.NetcdfFile.stored
    monkeypatch.setattr(reading.NetcdfFile, "stored", lambda *given: sizes.append((own := stored(*given)).size) or own)
    source = write_enhanced(tmp_path / "in.nc")
    out = through(source, field_model, variable=["ts", "extra/deeper/packed"], **options)
    assert_same_files(source, out, dict.fromkeys(["ts", "packed"], options.get("max_error", 20)))
    assert max(sizes) == 24 * 40
    with netCDF4.Dataset(out) as file:
        assert np.array_equal(
            mf.decode(tmp_path / "x.mscn", model=field_model), file["ts"][:].filled(np.nan), equal_nan=True
        )


def test_a_step_that_is_too_large_is_cut_too():
    assert schema.slab_shape((5, 3, 100, 100), most=4000) == (1, 1, 34, 100)
    assert schema.slab_shape((100, 7, 100), (0, 2), most=25000) == (100, 2, 100)


def test_targets_count_the_whole_file(field_model):
    fields = weather(30, seed=4)
    low, high = (8 * len(mf.encode(fields, quality, model=field_model)) / fields.ts.size for quality in (0, 100))
    target = (low + high) / 2
    assert 0.97 * target <= 8 * len(mf.encode(fields, bpp=target, model=field_model)) / fields.ts.size <= target
    with pytest.warns(mf.MscnWarning, match="bpp target of 0.001 is out of reach"):
        mf.encode(fields, bpp=0.001, model=field_model)


@pytest.mark.parametrize("format", [*CLASSIC, "NETCDF4"])
@pytest.mark.parametrize("missing", [4, 3000, -200])
def test_a_file_that_is_cut_short_is_refused(tmp_path, format, missing):
    content = write_classic(tmp_path / "in.nc", format).read_bytes()
    (tmp_path / "cut.nc").write_bytes(content[:-missing])
    with pytest.raises(mf.InputError, match=r"cut\.nc: (the file is cut short|not a readable)"):
        mf.encode(tmp_path / "cut.nc", max_error=1)


@settings(max_examples=150)
@given(
    st.sampled_from(["i1", "u1", "i2", "i8", "f4", "f8"]),
    st.sampled_from([None, False, 3]),
    st.fixed_dictionaries(
        {},
        optional={
            "missing_value": st.sampled_from([5, [5, 7], 5.5, 1e20, -2]),
            "valid_range": st.sampled_from([[2, 9], [0.5, 9]]),
            "valid_min": st.just(1),
            "valid_max": st.just(100),
            "_Unsigned": st.just("true"),
            "scale_factor": st.sampled_from([np.float32(0.1), -2.0]),
            "add_offset": st.just(np.float32(7)),
        },
    ),
)
@pytest.mark.filterwarnings("ignore:WARNING", "ignore:invalid value")
def test_values_are_masked_and_unpacked_as_netcdf4_does(dtype, fill, attributes):
    stored = np.array(
        [*np.array([-2, 0, 1, 3, 5, 7, 9, 10, 120]).astype(dtype), netCDF4.default_fillvals[dtype]], dtype
    )
    # Older ones mask the default fill of bytes too, and overlook that of an unsigned variable.
    if (stored.itemsize == 1 or "_Unsigned" in attributes) and Version(netCDF4.__version__) < Version("1.7.6"):
        stored = stored[:-1]
    with netCDF4.Dataset("x", "w", diskless=True) as file:
        file.createDimension("n", len(stored))
        file.createVariable("v", dtype, ("n",), fill_value=fill)[:] = stored
        file["v"].setncatts(attributes)
        try:
            expected = file["v"][:]
        except TypeError:  # its masked array cannot hold a signed fill value
            return
        numbers = Numbers(reading.NetcdfFile(file).schema.variables[0])
    np.testing.assert_allclose(
        numbers.unpacked(stored.view(numbers.dtype)), expected.astype(float).filled(np.nan), 1e-6
    )


def test_the_default_variable_is_data_and_not_its_grid(mscn, tmp_path):
    grid = np.random.default_rng(0).normal(size=(20, 30, 4))
    variables = {
        "flags": (("y", "x", "v"), (grid > 0).astype("i4")),
        "sst": (("y", "x"), grid[..., 0], {"units": "degC"}),
    }
    coords = {"nav_lat": (("y", "x"), grid[..., 1], {"bounds": "corners"})}
    xarray.Dataset({"corners": (("y", "x", "v"), grid)} | variables, coords).to_netcdf("in.nc")
    assert "sst: largest error 0.0" in mscn("encode", "in.nc", "--max-error", 0.1)
    variables = json.loads(mscn("info", "in.mscn", "--json"))["variables"]
    assert [name for name, text in variables.items() if "exact" not in text] == ["sst"]
    assert "choose from: flags, sst" in mscn(
        "encode", "in.nc", "--max-error", 1, "--variable", "t", "--force", status=1
    )


def test_xarray_objects_keep_their_calendar_and_their_values(through, field_model):
    fields = xarray.decode_cf(weather(3, seed=5)).assign_attrs(flag=True, nothing=None)
    fields.ts.encoding = {"dtype": "int16", "scale_factor": 1.0}  # from a file, and no longer true of the values
    for model, options in ((None, {"max_error": 0}), (field_model, {})):
        with xarray.open_dataset(through(fields, model, **options)) as out:
            xarray.testing.assert_identical(out.time, fields.time)
            assert out.time.dt.calendar == "360_day" and (model or out.ts.equals(fields.ts))


@pytest.mark.parametrize(
    ("offset", "scale", "units"), [(-273.15, 1, "degC"), (0, 1, "hPa"), (0, 2, "K"), (-273.15, 1, "")]
)
def test_a_field_that_does_not_match_is_refused_by_name(field_model, offset, scale, units):
    fields = weather(2)
    fields["ts"] = (fields.ts * scale + offset).assign_attrs(units=units)
    encode = functools.partial(mf.encode, model=field_model)
    for source in (fields, mf.load_model(field_model).modality.from_memory(fields)):
        with pytest.raises(mf.InputError, match=rf"model is for ts from 2\S+ to \S+ K, but ts runs from .*{units}"):
            encode(source)
    assert np.abs(mf.decode(encode(fields, max_error=0.5), model=field_model) - fields.ts.values).max() <= 0.5


def test_the_models_own_variable_is_the_default(field_model):
    fields = weather(2)
    both = fields.assign(wind=fields.ts.expand_dims(level=3) / 100)
    assert mf.decode(mf.encode(both, model=field_model), model=field_model).shape == (2, 24, 40)
    with pytest.warns(mf.MscnWarning, match="trained on ts, and this is tas"):
        mf.encode(fields.rename(ts="tas"), model=field_model)


def test_units_may_be_spelled_in_many_ways():
    assert all(
        same_units(*pair)
        for pair in [("K", "degrees_Kelvin"), ("m/s", "m s**-1"), ("kg/m2/s", "kg m-2 s-1"), ("°C", "Celsius")]
    )
    assert not any(same_units(*pair) for pair in [("K", "degC"), ("m/s", "m s"), ("Pa", "hPa")])


@pytest.mark.parametrize("kind", ["rotated", "unstructured"])
def test_other_grids_are_coded_by_index(through, kind):
    def on_grid(fields):
        fields = fields.drop_vars(["lat", "lon"]).rename(lat="rlat", lon="rlon")
        fields = fields.assign_coords(lat=(fields.ts[0] / 9).drop_vars("time").assign_attrs(units="degrees_north"))
        return fields if kind == "rotated" else fields.stack(cell=("rlat", "rlon"), create_index=False)

    model = mf.train([on_grid(weather(40))], preset=tiny("fields", training={"steps": 30}))
    fields = on_grid(weather(3, seed=6))
    with xarray.open_dataset(through(fields, model, bits=8), decode_times=False) as out:
        assert out.lat.equals(fields.lat) and float((out.ts - fields.ts).std()) < float(fields.ts.std()) / 2


def test_training_masks_the_default_fill(tmp_path):
    with netCDF4.Dataset(write_classic(tmp_path / "in.nc"), "a") as file:
        file["ts"][0, 0, 3] = 280  # training takes no infinity
    model = mf.train(tmp_path / "in.nc", preset=tiny("fields", training={"steps": 2}))
    low, high = model.config.signal.value_range
    assert 200 < low < high < 320 and (model.config.signal.quantity, model.config.signal.units) == ("ts", "K")


def test_any_damage_is_found(tmp_path):
    data = mf.encode(io.BytesIO(write_classic(tmp_path / "in.nc").read_bytes()), max_error=1)
    for damaged in (data[:-1], data[:7], data[:50] + b"x" + data[51:]):
        with pytest.raises(mf.FormatError, match="checksum"):
            mf.decode_to_file(damaged, io.BytesIO())
