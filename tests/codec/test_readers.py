"""Opening pictures: without torch, at a smaller size, and under the names that a data set has."""

import io
import json
import subprocess
import sys

import numpy as np
import pytest
from PIL import Image
from tiny import PHOTO, tiny, train
from toolchain import ROOT

import mscn_fast as mf
from mscn_fast import _cpu
from mscn_fast.codec.codes import Codes
from mscn_fast.codec.formats import model_file
from mscn_fast.codec.patch_network import PatchNetwork

GOLDEN = ROOT / "tests/golden"
READER = """
import json, multiprocessing, pathlib, sys
sys.modules["torch"] = None
import numpy as np, mscn_fast as mf
from PIL import Image
from mscn_fast.cli import main

def run(*arguments):
    try:
        main(list(arguments))
    except SystemExit as end:
        assert not end.code, arguments

for name, model in json.loads(sys.argv[1]):
    expected, path = np.load(name + ".npz")["decoded"], name + ".mscn"
    assert np.abs(mf.decode(path, model=model).astype(int) - expected).max() <= 1 + 256 * (expected.itemsize > 1), name
    assert mf.decode(path, model=model, scale=0.25).size < expected.size
run("info", "photo.mscn")
run("decode", "photo.mscn", "exact.mscn", "-o", "out/")
with Image.open("photo.mscn") as image:
    assert np.array_equal(image, Image.open("out/photo.png"))
with multiprocessing.get_context("fork").Pool(1) as pool:
    assert np.array_equal(pool.apply_async(mf.decode, ["photo.mscn"]).get(60), mf.decode("photo.mscn"))
try:
    mf.encode(np.zeros((8, 8), np.uint8))
except mf.MscnError as error:
    print(error)
"""


def test_pictures_need_no_torch(tmp_path):
    mf.encode_to_file(np.dstack([PHOTO, PHOTO[..., 0]]), tmp_path / "photo.mscn")
    mf.encode_to_file(PHOTO[:40, :40], tmp_path / "exact.mscn", max_error=0)
    cases = [
        (str(path.with_suffix("")), None)
        for pattern in ("*photo*", "*drawing", "*grey*")
        for path in GOLDEN.glob(f"{pattern}.mscn")
    ]
    cases += [(str(GOLDEN / "photo"), str(model_file.locate("photos-v1")))]
    result = subprocess.run(
        [sys.executable, "-c", READER, json.dumps(cases)], cwd=tmp_path, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr
    assert len(cases) > 15 and "this needs torch" in result.stdout


def test_a_small_picture_skips_the_filter_and_loses_little(monkeypatch):
    file, wanted = (
        mf.encode(PHOTO),
        np.asarray(Image.fromarray(PHOTO).resize((128, 128), Image.Resampling.LANCZOS), float),
    )
    from_whole = Image.fromarray(mf.decode(file)).resize((128, 128), Image.Resampling.LANCZOS)
    monkeypatch.delattr(_cpu, "filter")
    errors = [np.square(np.asarray(own) - wanted).mean() for own in (mf.decode(file, scale=0.25), from_whole)]
    assert errors[0] < 2 * errors[1]


@pytest.mark.parametrize(("asked", "size"), [((60, 30), (64, 32)), ((100, 30), (128, 64)), ((200, 10), (510, 255))])
@pytest.mark.parametrize("channels", [3, 4])
def test_a_draft_is_the_smallest_that_is_large_enough(asked, size, channels):
    file = mf.encode(np.dstack([PHOTO, PHOTO])[:255, :510, :channels])
    with Image.open(io.BytesIO(file)) as image:
        image.draft("RGB", asked)
        assert image.size == size and image.draft("RGB", (size[0] // 3, 1)) is None
        assert np.array_equal(image, mf.decode(file, scale=1 / round(510 / size[0])))


def test_a_thumbnail_and_an_exact_picture():
    with Image.open(io.BytesIO(mf.encode(PHOTO))) as image:
        image.thumbnail((50, 50))
        assert np.abs(np.asarray(image, float) - Image.fromarray(PHOTO).resize((50, 50))).mean() < 3
    with Image.open(io.BytesIO(mf.encode(PHOTO[:64, :64], max_error=0))) as image:
        assert image.draft(None, (8, 8)) is None and np.array_equal(image, PHOTO[:64, :64])


@pytest.mark.parametrize(
    "changes",
    [
        {"adaptation": {"latents": 0}, "network": {"centred": False}},
        {"adaptation": {"latents": 8}, "training": {"warm_start_steps": 0}},
        {"adaptation": {"latents": 8}, "network": {"centred": True, "block": 2}, "training": {"warm_start_steps": 3}},
    ],
    ids=str,
)
def test_the_network_from_a_files_arrays_is_the_learners(changes):
    model = train(tiny(signal={"patch": 4}, **changes))
    codes = model.adapt([PHOTO[100:108, 200:212]])
    assert isinstance(model.decoder.network, PatchNetwork)
    expected = model.render(codes, model.patch_coords).flatten(0, 2)
    np.testing.assert_allclose(model.decoder.network(Codes(codes.numpy())), expected, atol=1e-3)


def test_a_batch_as_tensors():
    files = [mf.encode(PHOTO[:40, :30]), mf.encode(PHOTO[:9, :9, 0].astype(np.uint16) * 257, max_error=0)]
    for tensor, file in zip(mf.decode_batch(files, tensors=True), files, strict=True):
        np.testing.assert_array_equal(tensor.numpy(), mf.decode(file), strict=True)
