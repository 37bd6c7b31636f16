"""NetCDF files with all that the format can hold, and a comparison that looks at all of it."""

import netCDF4
import numpy as np
from tiny import weather


def write_classic(path, format="NETCDF3_CLASSIC"):
    fields = weather(4, seed=2)
    with netCDF4.Dataset(path, "w", format=format) as file:
        file.setncatts({"title": b"cr\xe9\xe9", "empty": "", "numbers": np.array([1, 2], "i2")})
        for name, length in {"time": None, "lat": 24, "lon": 40, "bnds": 2, "letters": 3}.items():
            file.createDimension(name, length)
        for name in ("time", "lat", "lon"):
            file.createVariable(name, "f8", (name,))[:] = fields[name].values
            file[name].setncatts(fields[name].attrs | {"bounds": f"{name}_bnds"})
            file.createVariable(f"{name}_bnds", "f8", (name, "bnds"))[:] = fields[name].values[:, None] + [
                -1 / 3,
                1 / 3,
            ]
        file.createVariable("crs", "i4").grid_mapping_name = "latitude_longitude"
        file.createVariable("label", "S1", ("time", "letters"))[:] = np.frombuffer(
            b"ab\0\xe9t\xe9xyz\0\0\0", "S1"
        ).reshape(4, 3)
        file.createVariable("height", "f4", ("lat", "lon"))[:] = fields.ts.values[0] / 7
        ts = file.createVariable("ts", "f4", ("time", "lat", "lon"))
        ts.setncatts(
            {"units": "K", "grid_mapping": "crs", "missing_value": np.float32(-999), "valid_max": np.float32(400)}
        )
        ts[:3], ts[3, :20] = fields.ts.values[:3], fields.ts.values[3, :20]  # the rest keeps the default fill
        ts[0, 0, :4] = [-999, 500, np.nan, -np.inf]
    return path


def write_enhanced(path):
    with netCDF4.Dataset(write_classic(path, "NETCDF4"), "a") as file:
        file.setncattr_string("one", "größe")
        file.setncattr_string("several", ["a", "", "日本"])
        group = file.createGroup("extra/deeper")
        group.createDimension("n", 3)
        group.createDimension("nothing", None)
        group.createVariable("void", "f4", ("nothing", "n"))
        group.createVariable("names", str, ("n",))[:] = np.array(["x", "", "日本"], object)
        group.createVariable("name", str)[...] = "alone"
        group.createVariable("big", ">u8", ("n",), endian="big", fill_value=False)[:] = [0, 2**64 - 1, 5]
        cloud = file.createEnumType("u1", "cloud", {"clear": 0, "thick": 7})
        group.createVariable("sky", cloud, ("n",))[:2] = np.array([7, 0], "u1")
        ragged = group.createVariable("ragged", group.createVLType("i4", "row"), ("n",))
        ragged[0], ragged[2] = np.arange(3, dtype="i4"), np.arange(1, dtype="i4")
        pair = group.createCompoundType(np.dtype([("a", "i1"), ("b", "f8", (2,)), ("c", "S1", (2,))]), "pair")
        group.createVariable("pairs", pair, ("n",))[:] = np.array([(1, (2, 3), b"hi")] * 3, pair.dtype_view)
        packed = group.createVariable(
            "packed", "i2", ("time", "lat", "lon"), "zlib", fill_value=0, chunksizes=(1, 6, 40)
        )
        packed.setncatts({"scale_factor": np.float32(0.01), "add_offset": np.float32(275), "units": "kelvin"})
        packed[:] = np.ma.masked_greater(weather(4, seed=3).ts.values, 292)
        rounded = group.createVariable("rounded", "f4", ("n",), significant_digits=2)
        rounded[:], rounded.least_significant_digit = [1.2345, 2.3456, 1e-5], 0
    return path


def _attributes(owner):
    values = {name: owner.getncattr(name, encoding="latin-1") for name in owner.ncattrs()}
    return {name: (np.asarray(value).dtype, repr(value)) for name, value in values.items()}


def _form(variable):
    storage = variable.chunking(), variable.filters(), variable.endian()
    attributes = {name: value for name, value in _attributes(variable).items() if name != "mscn_max_error"}
    return repr(variable.datatype), variable.dimensions, variable.shape, attributes, storage


def assert_same_files(one, other, bounds=None):
    """`bounds` gives the largest error of the variables that were coded with loss, by name."""

    def compare(before, after):
        assert _attributes(before) == _attributes(after) and repr(before.dimensions) == repr(after.dimensions)
        assert list(before.variables) == list(after.variables) and list(before.groups) == list(after.groups)
        for name, old in before.variables.items():
            new = after[name]
            assert _form(old) == _form(new), name
            assert ("mscn_max_error" in new.ncattrs()) == (name in (bounds or {})), name
            if name in (bounds or {}):
                is_apart = np.ma.getmaskarray(np.ma.masked_invalid(old[...]))
                assert np.array_equal(np.ma.getmaskarray(old[...]), np.ma.getmaskarray(new[...])), name
                assert (
                    0 < np.abs(old[...].data[~is_apart].astype(float) - new[...].data[~is_apart]).max() <= bounds[name]
                )
            for variable in (old, new):
                variable.set_auto_maskandscale(False)
            exact = is_apart if name in (bounds or {}) else ...
            assert repr(np.asarray(old[...])[exact].tolist()) == repr(np.asarray(new[...])[exact].tolist()), name
        for name in before.groups:
            compare(before[name], after[name])

    with netCDF4.Dataset(one) as before, netCDF4.Dataset(other) as after:
        assert before.data_model == after.data_model
        compare(before, after)


WALK = np.random.default_rng(0).normal(size=(3, 40, 50)).cumsum(1).cumsum(2)
RAIN = np.maximum(WALK, 0)


def write_variable(path, stored, fill=None, format="NETCDF4", **attributes):
    with netCDF4.Dataset(path, "w", format=format) as file:
        axes = [file.createDimension(f"axis{index}", length) for index, length in enumerate(stored.shape)]
        variable = file.createVariable("v", stored.dtype, axes, fill_value=fill)
        variable.set_auto_maskandscale(False)
        variable.setncatts(attributes)
        variable[:] = stored
    return path


def assert_within(decoded, expected, bound):
    assert np.array_equal(np.isnan(decoded), np.isnan(expected))
    assert np.nanmax(np.abs(decoded.astype(float) - expected)) <= bound
