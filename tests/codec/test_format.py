"""Files last, decode everywhere, and are refused when damaged."""

import contextlib
import json
import warnings
import zlib
from pathlib import Path

import nibabel
import numpy as np
import plain_decoder
import pytest
import safetensors.torch
import soundfile
import torch
from hypothesis import given
from hypothesis import strategies as st
from safetensors import safe_open
from tiny import PHOTO

import mscn_fast as mf
from mscn_fast.codec.formats import container, model_file
from mscn_fast.codec.formats.container import Container, Header
from mscn_fast.ops.coding import operators as coding

GOLDEN = Path(__file__).parents[1] / "golden"
NAMES = sorted(path.stem for path in GOLDEN.glob("*.mscn"))


def golden(name):
    """The file, its model, and what it decoded to when it was written."""
    own = GOLDEN / f"{name.removesuffix('-uniform')}.safetensors"
    model = own if own.exists() else model_file.locate("photos-v2" if name.startswith("v2-") else "photos-v1")
    return (GOLDEN / f"{name}.mscn").read_bytes(), model, np.load(GOLDEN / f"{name}.npz")["decoded"]


def assert_within_one_level(actual, expected):
    assert (actual.shape, actual.dtype) == (expected.shape, expected.dtype)
    np.testing.assert_allclose(
        actual, expected, atol={"uint8": 1, "uint16": 257}.get(expected.dtype.name, 1e-3), rtol=0
    )


def with_checksum(body):
    return body + zlib.crc32(body).to_bytes(4, "little")


@pytest.mark.parametrize("name", NAMES)
def test_golden_files_decode(name):
    data, model, expected = golden(name)
    assert_within_one_level(mf.decode(data, model=model), expected)


@pytest.mark.parametrize("name", ["sound", "volume", "plane", "samples"])
def test_golden_files_of_other_signals_decode(name):
    data, model, expected = golden(f"signals/{name}")
    found = mf.decode(data, model=model)
    assert (found.shape, found.dtype) == (expected.shape, expected.dtype)
    np.testing.assert_allclose(found, expected, atol=1 if expected.dtype.kind == "i" else 1e-3, rtol=0)


def test_golden_files_give_back_their_rate_geometry_and_places(tmp_path):
    for name in ("sound.wav", "volume.nii", "samples.npz"):
        data, model, _ = golden(f"signals/{Path(name).stem}")
        mf.decode_to_file(data, tmp_path / name, model=model)
    sound = soundfile.info(tmp_path / "sound.wav")
    assert (sound.samplerate, sound.channels, sound.subtype) == (11025, 2, "PCM_16")
    assert np.array_equal(nibabel.load(tmp_path / "volume.nii").affine, np.diag([-1.5, 0.5, 2, 1]))
    places = np.random.default_rng(0).random((40, 2)) * [90, 2]
    assert np.array_equal(np.load(tmp_path / "samples.npz")["coords"], places[5:])


@pytest.mark.parametrize("name", sorted(set(NAMES) - {"field", "voxels"}))
def test_the_specification_is_enough_to_decode(name):
    data, model, expected = golden(name)
    pixels, symbols = plain_decoder.decode(data, model)
    assert_within_one_level(pixels, expected)
    each = 1 + Container(data).header.detail
    for stream, tile in zip(
        Container(data).streams(each * len(symbols))[::each] if symbols else [], symbols, strict=True
    ):
        stored = coding.Stored(
            [stream], [Container(data).header.setting], *tile.shape[:2], [Container(data).header.tilt]
        )
        [native] = coding.read_context(mf.load_model(model).coders["context"].tables, [stored])
        assert np.array_equal(native.symbols[0], tile)


def test_a_version_1_model_is_saved_as_version_1(tmp_path):
    for name, version in (("modulations", 1), ("preconditioned", 2)):
        mf.load_model(GOLDEN / f"{name}.safetensors").save(tmp_path / name)
        with safe_open(tmp_path / name, "numpy") as file:
            assert json.loads(file.metadata()[model_file.KEY])["version"] == version
        assert mf.load_model(tmp_path / name).digest == mf.load_model(GOLDEN / f"{name}.safetensors").digest


@pytest.mark.parametrize("path", sorted(GOLDEN.glob("refused/*.mscn")), ids=lambda path: path.stem)
def test_golden_files_that_must_be_refused(path):
    with pytest.raises(mf.ModelError if path.stem == "unknown-model" else mf.FormatError):
        mf.decode(path.read_bytes())


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("backend", ["reference", "cpu"])
def test_a_file_decodes_alike_everywhere(build, backend, threads, set_threads, monkeypatch):
    image = PHOTO[60:160, 150:260]
    from_here = mf.encode(image, 70)
    with monkeypatch.context() as elsewhere:
        elsewhere.setattr(mf.load_model().learner, "backend", backend)
        set_threads(threads)
        from_there = mf.encode(image, 70)
        decoded_there = mf.decode_batch([from_here, from_there, golden("photo")[0]])
    monkeypatch.delenv("MSCN_CPU_ISA")
    set_threads(2)
    for there, here in zip(decoded_there, [*mf.decode_batch([from_here, from_there]), golden("photo")[2]], strict=True):
        assert_within_one_level(there, here)


def test_callers_precision_settings_do_not_reach_the_decoder():
    data = mf.encode(PHOTO[:64, :64])
    with torch.autocast("cpu"), torch.inference_mode():
        inside = mf.decode(data)
    assert np.array_equal(inside, mf.decode(data))


@pytest.mark.parametrize("shape", [(1, 1), (32, 32), (11585, 11585), (8000, 16500), (1, 1 << 27)])
def test_a_plain_header_is_at_most_20_bytes(shape):
    header = Header(b"abcd", "context", 65535, (1, *shape, 3), "uint8")
    data = container.pack(header, b"", [b""])
    assert len(data) <= 20 and Container(data).header == header


@given(st.integers(1, 300), st.integers(1, 300), st.booleans(), st.sampled_from([1, 3]), st.binary(max_size=300))
def test_only_small_files_take_the_short_form(height, width, is_square, channels, stream):
    header = Header(
        b"abcd", "context", 40000, (1, height, height if is_square else width, channels), "uint8", is_square
    )
    old, new = (container.pack(header, b"", [stream], newest) for newest in (1, 2))
    assert (Container(old).version, Container(new).header, Container(new).payload) == (1, header, stream)
    assert new == old if len(new) > 256 else Container(new).version == 2 and len(new) <= len(old) - 3 - is_square


def test_a_version_1_model_writes_version_1_files():
    versions = [Container(mf.encode(PHOTO[:8, :8], model=golden(x)[1])).version for x in ("photo", "preconditioned")]
    assert versions == [1, 2]


@pytest.mark.parametrize("name", ["photo", "preconditioned"])
def test_every_truncation_and_flipped_bit_is_refused(name):
    data = golden(name)[0]
    flipped = (
        data[: bit // 8] + bytes([data[bit // 8] ^ 1 << bit % 8]) + data[bit // 8 + 1 :] for bit in range(8 * len(data))
    )
    for damaged in (*flipped, *(data[:length] for length in range(len(data))), data + b"\0"):
        with pytest.raises(mf.FormatError):
            mf.decode(damaged)


@pytest.mark.parametrize("name", ["photo", "drawing", "grey-alpha-16", "patterns", "field"])
@given(st.lists(st.tuples(st.integers(3, 60) | st.integers(0, 2000), st.integers(0, 255)), min_size=1, max_size=4))
def test_damage_behind_a_mended_checksum_decodes_or_is_refused(name, changes):
    data, model, _ = golden(name)
    body = bytearray(data[:-4])
    for place, value in changes:
        body[place % len(body)] = value
    with contextlib.suppress(mf.FormatError, mf.ModelError):
        damaged = with_checksum(bytes(body))
        assert mf.decode(damaged, model=model).size >= np.prod(Container(damaged).header.shape)


@given(
    st.dictionaries(st.text(max_size=5), st.binary(max_size=200)),
    st.lists(st.binary(min_size=4), min_size=1),
    st.lists(st.integers(1, 9), min_size=3, max_size=8),
    st.sampled_from(container.DTYPES),
)
def test_container_round_trip(side, streams, shape, dtype):
    header = Header(b"abcd", "uniform", 6, tuple(shape), dtype)
    opened = Container(container.pack(header, container.pack_side(side), streams))
    assert (opened.header, opened.side(), opened.streams(len(streams))) == (header, side, streams)


@pytest.mark.parametrize("name", ["grey-alpha-16", "field", "voxels"])
@given(st.data())
def test_hostile_side_data_is_written_or_refused(tmp_path_factory, name, data):
    file, model, _ = golden(name)
    opened = Container(file)
    side = opened.side()
    key = data.draw(st.sampled_from([*side, "icc", "gAMA", "suffix", "key", "stack"]))
    side[key] = data.draw(st.binary(max_size=12))
    if key == "netcdf":
        description = json.loads(opened.side()[key])
        owner = data.draw(st.sampled_from([description, description["coords"], description["coords"]["lat"]]))
        junk = st.recursive(st.none() | st.integers(-2, 9) | st.floats() | st.text("ab", max_size=2), st.lists)
        owner[data.draw(st.sampled_from(list(owner)))] = data.draw(junk)
        side[key] = json.dumps(description).encode()
    hostile = container.pack(opened.header, container.pack_side(side), [opened.payload])
    path = tmp_path_factory.mktemp("side") / {"field": "out.nc", "voxels": "out.npz"}.get(name, "out.png")
    with contextlib.suppress(mf.MscnError), warnings.catch_warnings(action="ignore"):
        mf.decode_to_file(hostile, path, model=model, scale=data.draw(st.sampled_from([1, 2])))
        assert path.stat().st_size


def test_the_wrong_model_is_named():
    with pytest.raises(mf.ModelError, match=r"wrong model.*photos-v1"):
        mf.decode(golden("photo")[0], model=golden("sparse")[1])
    with pytest.raises(mf.ModelError, match="not bundled"):
        mf.decode(golden("sparse")[0])


def rewritten(path, change):
    """A model with a digest that matches its changed content."""
    source = golden("modulations")[1]
    with safe_open(source, "pt") as file:
        description = json.loads(file.metadata()[model_file.KEY])
    config, tensors = json.loads(description["config"]), safetensors.torch.load_file(source)
    change(config, tensors)
    description |= {
        "config": json.dumps(config),
        "digest": model_file.digest_of(json.dumps(config), {k: v.numpy() for k, v in tensors.items()}),
    }
    safetensors.torch.save_file(tensors, path, {model_file.KEY: json.dumps(description)})
    return path


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda config, tensors: config["network"].update(width=10**9), "width"),
        (lambda config, tensors: config["network"].update(width=4096), "claims more weights"),
        (lambda config, tensors: config["signal"].update(modality="os:system"), "unknown modality"),
        (lambda config, tensors: tensors.pop("uniform.mean"), "mean"),
        (lambda config, tensors: tensors["uniform.frequencies6"].zero_(), "no distribution"),
        (lambda config, tensors: tensors["learner.rate"].fill_(torch.nan), "NaN"),
    ],
)
def test_hostile_models_are_refused(tmp_path, change, message):
    with pytest.raises(mf.ModelError, match=message):
        mf.load_model(rewritten(tmp_path / "model", change))


@pytest.mark.parametrize(
    "damage", [lambda data: data[:-9], lambda data: data[:-1] + bytes([data[-1] ^ 1]), lambda data: b""]
)
def test_damaged_models_are_refused(tmp_path, damage):
    (tmp_path / "model").write_bytes(damage(golden("modulations")[1].read_bytes()))
    with pytest.raises(mf.ModelError):
        mf.load_model(tmp_path / "model")
