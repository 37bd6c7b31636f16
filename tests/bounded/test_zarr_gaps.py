"""In a Zarr store, gaps stay gaps and values stay values, though the codec cannot see xarray's marks."""

import numpy as np
import pytest
import xarray
import zarr
from netcdf_files import RAIN, WALK, assert_within, write_variable
from toolchain import ROOT
from zarr.codecs import TransposeCodec
from zarr.codecs.numcodecs import Delta

import mscn_fast as mf
from mscn_fast.zarr_codec import MscnCodec, encoding_for

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:Numcodecs codecs")
CASES = {
    "the least value": ((RAIN * 20 + 1).astype("u2"), 0, 200),
    "the largest value": (np.minimum(RAIN * 9 + 150, 254).astype("u1"), 255, 1),
    "a plateau": (WALK.astype("f4"), 1.25, 200),
    "a plateau on the lattice": ((WALK * 9).astype("i2"), 35, 600),
    "a customary mark": ((WALK * 3 - 999).astype("i2"), -999, 1),
}


@pytest.mark.parametrize("rewritable", [True, False])
@pytest.mark.parametrize("name", CASES)
def test_a_mark_is_found_without_being_named(tmp_path, name, rewritable):
    stored, fill, count = CASES[name]
    stored = np.where(stored == fill, stored - 1, stored)
    stored.flat[:count] = fill
    dataset = xarray.load_dataset(write_variable(tmp_path / "in.nc", stored, fill))
    dataset.v.encoding.update(serializer=MscnCodec(3, rewritable=rewritable), compressors=None)
    dataset.to_zarr(tmp_path / "s")
    assert_within(back := xarray.open_zarr(tmp_path / "s").v.values, dataset.v.values, 3)
    assert np.nanmax(np.abs(back - dataset.v.values)) > 2


def test_rewriting_keeps_dry_and_wet_apart_and_adds_no_error():
    array = zarr.create_array({}, shape=RAIN.shape, dtype="f8", fill_value=np.nan, serializer=MscnCodec(2))
    for row in range(RAIN.shape[1]):
        array[:, row] = RAIN[:, row]
    assert_within(array[:], RAIN, 2)
    assert np.array_equal(array[:] == 0, RAIN == 0)


@pytest.mark.parametrize("options", [{}, {"mask_and_scale": False}, {"chunks": {}}])
def test_one_call_makes_a_datasets_encoding(tmp_path, options):
    stored = (WALK * 99).astype("i2")
    stored[stored == 7], stored[0, 0, 0] = 8, 7  # a single gap among the values, which nothing could guess
    path = write_variable(tmp_path / "in.nc", stored, 7, scale_factor=np.float32(0.01), add_offset=np.float32(280))
    with xarray.open_dataset(path, **options) as dataset:
        dataset = dataset.assign(height=dataset.v[0], lon=dataset.v.astype(float))
        assert list(encoding_for(dataset, {"height": 0.1})) == ["height"]
        dataset.to_zarr(tmp_path / "s", encoding=encoding_for(dataset, 0.5))
    back, expected = xarray.open_zarr(tmp_path / "s"), xarray.load_dataset(path).v.values
    assert_within(back.v.values, expected, 0.5)
    assert_within(back.height.values, expected[0], 1e-4)
    assert np.nanmax(np.abs(back.v.values - expected)) > 0.4


def test_a_wrong_name_or_bound_is_told():
    dataset = xarray.Dataset({"rain": (("t", "y", "x"), RAIN * 1e-6)})
    with pytest.raises(mf.InputError, match="choose from: rain"):
        encoding_for(dataset, {"snow": 1})
    with pytest.warns(mf.MscnWarning, match="whole range of rain"):
        encoding_for(dataset, 1)


@pytest.mark.parametrize("layout", [{}, {"chunks": (1, 20, 50), "shards": (3, 20, 50)}])
def test_after_a_filter_values_are_exact(tmp_path, layout):
    values, codec = (WALK * 99).astype("i4"), MscnCodec(3)
    zarr.create_array(tmp_path, shape=WALK.shape, dtype="i4", filters=[Delta(dtype="<i4")], serializer=codec, **layout)
    with pytest.warns(mf.MscnWarning, match="a filter before"):
        zarr.open_array(tmp_path)[:] = values
    assert np.array_equal(zarr.open_array(tmp_path)[:], values)
    turned = zarr.create_array({}, data=values, filters=[TransposeCodec(order=(2, 1, 0))], serializer=codec)
    assert np.abs(turned[:] - values).max() == 3


@pytest.mark.parametrize("stem", ["store", "v3-store"])
def test_a_released_store_decodes_to_the_same_bits(stem):
    store = zarr.open_group(ROOT / f"tests/golden/bounded/{stem}.zarr", mode="r")
    for name, expected in np.load(ROOT / f"tests/golden/bounded/{stem}.npz").items():
        assert store[name][:].tobytes() == expected.tobytes()
