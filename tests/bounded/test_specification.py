"""A second decoder, written from the docs alone, gives the library's bits."""

import json

import numpy as np
import plain_bounded
import pytest
import safetensors.numpy
import zarr
from toolchain import ROOT

from mscn_fast.bounded import arrays, scans
from mscn_fast.bounded.ratios import Relative
from mscn_fast.codec.decoder.datasets import DecodedDataset
from mscn_fast.codec.formats.container import BOUNDED, Container
from mscn_fast.codec.formats.opening import open_coded
from mscn_fast.codec.formats.priors import prior_for

GOLDEN = ROOT / "tests/golden/bounded"
MODEL = GOLDEN / "fields.safetensors"
TABLES = {name[8:]: own for name, own in safetensors.numpy.load_file(MODEL).items() if name.startswith("bounded.")}
OPENED = {path.stem: (path.read_bytes(), open_coded(path)) for path in sorted(GOLDEN.glob("*.mscn"))}
WALK = np.random.default_rng(0).normal(size=(7, 9, 19)).cumsum(0).cumsum(1).cumsum(2)


@pytest.mark.parametrize(
    "name", [n for n, (_, x) in OPENED.items() if isinstance(x, Container) and x.header.quantiser == BOUNDED]
)
def test_golden_signals(name):
    data, container = OPENED[name]
    header = container.header
    expected = arrays.read_array(
        container.payload, header.shape, np.dtype(header.dtype), prior_for(header.model, MODEL)
    )
    assert plain_bounded.signal(data, TABLES).tobytes() == expected.tobytes()


@pytest.mark.parametrize("name", [name for name, (_, opened) in OPENED.items() if not isinstance(opened, Container)])
def test_golden_archives(name):
    data, archive = OPENED[name]
    found, dataset = plain_bounded.archive(data, TABLES), DecodedDataset(archive, MODEL)
    variables = [variable for variable in dataset.schema.variables if variable.path in found]
    assert len(variables) >= 3
    for variable in variables:
        assert found[variable.path].tobytes() == dataset.stored(variable, variable.whole).tobytes(), variable.path


@pytest.mark.filterwarnings("ignore:Numcodecs codecs")
@pytest.mark.parametrize(
    "folder", sorted(x for x in GOLDEN.glob("*.zarr/*") if x.is_dir() and x.name != "filtered"), ids=lambda x: x.name
)
def test_golden_chunks(folder):
    expected, [codec] = zarr.open_array(folder, mode="r")[:], json.loads((folder / "zarr.json").read_text())["codecs"]
    data = (folder / "c/0/0/0").read_bytes()
    found = plain_bounded.chunk(data, expected.shape, expected.dtype, codec["configuration"], TABLES)
    assert found.tobytes() == expected.tobytes()


@pytest.mark.parametrize("is_quick", [False, True])
@pytest.mark.parametrize("scan", range(5))
@pytest.mark.parametrize("tolerance", [0, 40])
def test_every_scan_of_both_coders(is_quick, scan, tolerance):
    values, is_skipped = (WALK[None] * 300).astype(np.int64), WALK[None] > 9
    values[0, 3, 4, 5:8] = 1 << 35, -(1 << 30), 1 << 20
    hints = scans.Hints(is_skipped=is_skipped)
    plan = scans.Plan(scan) if scan < 4 else scans._fitted_raster(WALK[None].astype(np.int64), 0, hints, 999)
    plan = plan._replace(is_quick=is_quick)
    data = scans._packed(plan, values.shape) + scans.run(None, values, tolerance, plan, hints)
    found = plain_bounded.integers(plain_bounded.Bytes(data), values.shape, tolerance, is_skipped, None, 1)
    assert np.array_equal(found, values)


@pytest.mark.parametrize("relative", [None, Relative(), Relative(2.5)], ids=str)
@pytest.mark.parametrize("dtype", ["f4", "f8", "i2"])
def test_halves_shared_gaps_and_ratios(monkeypatch, relative, dtype):
    monkeypatch.setattr(scans, "_QUICK_FROM", 1)
    monkeypatch.setattr(arrays, "_HALVED_FROM", 1)
    values, is_gap = (WALK * 400).astype(dtype), np.broadcast_to(WALK[0] > 2, WALK.shape)
    data = arrays.write_array(values, 0.05, None, is_gap, effort=2, relative=relative).data
    expected = arrays.read_array(data, values.shape, values.dtype, None)
    assert data[0] == 7 and plain_bounded.array(data, values.shape, values.dtype).tobytes() == expected.tobytes()
