"""Lines, planes and volumes of any size and range, in patches: arrays, sound and NIfTI."""

import functools
import gzip
import io
import json
import wave

import nibabel
import numpy as np
import pytest
import soundfile
import torch
from hypothesis import given
from hypothesis import strategies as st
from tiny import smooth, tiny_patches

import mscn_fast as mf
from mscn_fast.codec.tiles import patches_of, put_patches, tiles_of
from mscn_fast.signals import registry
from mscn_fast.training.configure import default_preset, with_patch_for

GEOMETRY = np.array([[0, 1.5, 0, -20], [-0.7, 0, 0, 3], [0, 0, 2, 11], [0, 0, 0, 1]])


def snr(original, decoded):
    return 10 * np.log10(
        np.nanvar(original.astype(float)) / (np.nanmean(np.square(original.astype(float) - decoded)) + 1e-30)
    )


@functools.cache
def model_for(preset, channels=1):
    axes = (small := tiny_patches(preset)).signal.dimensions
    shapes = [(length,) * axes + (channels,) * (channels > 1) for length in range(400 // 6 ** (axes - 1), 999)][:8]
    return mf.train([smooth(shape, seed) * 10**seed + seed for seed, shape in enumerate(shapes)], preset=small)


@given(st.lists(st.integers(1, 11), min_size=1, max_size=3), st.integers(1, 4), st.integers(1, 2))
def test_tiles_of_patches_hold_every_value_once(grid, patch, channels):
    values = np.arange(2.0 * np.prod(grid) * channels).reshape(2, *grid, channels)
    again = np.zeros_like(values)
    for tile in tiles_of(tuple(grid), patch, 3):
        patches = patches_of(values, patch, tile)
        assert patches.shape == (2 * tile.rows * tile.columns, patch ** len(grid), channels)
        put_patches(own := np.zeros_like(values), patch, tile, patches)
        again += own
    corner = np.pad(values[0], [(0, patch)] * len(grid) + [(0, 0)], "edge")[(slice(patch),) * len(grid)]
    first = patches_of(values, patch, tiles_of(tuple(grid), patch)[0])[0]
    assert np.array_equal(again, values) and np.array_equal(first, corner.reshape(-1, channels))


@pytest.mark.parametrize(("axes", "channels"), [(1, 1), (1, 2), (2, 1), (3, 1), (3, 3)])
def test_quality_never_falls_as_it_is_raised(axes, channels):
    model = model_for(f"patches{axes}d", channels)
    plain = smooth({1: (1101,), 2: (37, 21), 3: (19, 17, 9)}[axes] + (channels,) * (channels > 1), 99)
    spiked = plain.copy()
    spiked.flat[100] = 1e4
    for values in (plain * 1e-9, plain * 300 + 1e7, spiked):
        files = [mf.encode(values, model=model, quality=quality) for quality in range(0, 101, 20)]
        decoded = [mf.decode(file, model=model) for file in files]
        ratios = [snr(values, own) for own in decoded]
        assert decoded[0].shape == values.shape and min(np.diff(ratios)) >= 0 and ratios[-1] > 30


def test_a_step_too_fine_for_a_signal_does_not_cut_its_numbers_off():
    model, values = model_for("patches1d"), np.zeros(40_000)
    values[1000:1016] = 1
    rough, fine = (mf.decode(mf.encode(values, model=model, quality=quality), model=model) for quality in (60, 100))
    assert snr(values, fine) >= snr(values, rough) > 20
    batch = [smooth((40_000,)), values]
    assert list(mf.encode_batch(batch, model=model, quality=100)) == [
        mf.encode(x, model=model, quality=100) for x in batch
    ]


@pytest.mark.parametrize("dtype", ["int8", "uint16", ">i4", "int64", "float16", "float32"])
@pytest.mark.parametrize("level", [0, 101])
def test_a_constant_comes_back_exactly_and_in_its_type(dtype, level):
    model, values = model_for("patches3d"), np.full((3, 1, 5), level, dtype)
    decoded = mf.decode(mf.encode(values, model=model), model=model)
    assert decoded.dtype == values.dtype.newbyteorder("=") and np.array_equal(decoded, values)


@pytest.mark.parametrize("axes", [1, 2, 3])
def test_a_gap_stays_and_spoils_nothing(axes):
    model, values = model_for(f"patches{axes}d"), smooth((4096 if axes == 1 else 16,) * axes)
    values.flat[37] = np.nan
    decoded = mf.decode(mf.encode(values, model=model, quality=70), model=model)
    assert np.array_equal(np.isnan(decoded), np.isnan(values)) and np.nanmax(abs(decoded - values)) < 0.5


def test_a_psnr_is_against_the_signals_own_range():
    model, values = model_for("patches1d"), smooth((5000,)) * 1e3
    decoded = mf.decode(mf.encode(values, model=model, psnr=35), model=model)
    assert 35 <= 10 * np.log10(np.ptp(values) ** 2 / np.square(values - decoded).mean()) < 35.3


def test_adapt_takes_signals_of_unequal_size():
    model, small = model_for("patches3d"), smooth((4, 6, 3))
    codes = model.adapt([small, smooth((5, 2, 8))])
    assert codes.shape == (2, 3, 3, 4, 6) and not codes[0, 2:].any()
    assert torch.allclose(codes[0, :2, :, :2], model.adapt([small * 16])[0], atol=1e-4)
    patch = model.predict(codes[0, 0, 0, 0], model.modality.coordinates((2, 2, 2), {})).view(2, 2, 2)
    assert np.corrcoef(patch.flatten(), small[:2, :2, :2].flatten())[0, 1] > 0.9
    with pytest.raises(mf.ConfigError, match="only at scale 1"):
        mf.decode(mf.encode(small, model=model), model=model, scale=2)


@pytest.mark.parametrize(
    ("shapes", "preset"),
    [
        ([(300,), (300,)], "patches1d"),
        ([(300, 2), (500, 2)], "patches1d"),
        ([(20, 30), (21, 30)], "patches2d"),
        ([(3, 20, 30), (5, 21, 30)], "patches2d"),
        ([(20, 30, 12), (21, 30, 13)], "patches3d"),
        ([(9, 20, 30), (14, 20, 30)], "grid2d"),
    ],
)
def test_arrays_of_unequal_size_go_into_patches(tmp_path, shapes, preset):
    arrays = [smooth(shape) * 50 - 400 for shape in shapes]
    for index, array in enumerate(arrays):
        np.save(tmp_path / f"{index}.npy", array)
    assert default_preset(arrays, None) == default_preset(tmp_path, None) == preset
    assert default_preset(arrays, 16) == preset.replace("patches", "grid")


@pytest.mark.parametrize("axes", [1, 2, 3])
@pytest.mark.parametrize("channels", [2, 3, 4])
def test_a_default_patch_shrinks_for_more_channels(axes, channels):
    config = with_patch_for(mf.load_preset(f"patches{axes}d"), channels)
    assert config.adaptation.latents <= config.signal.patch_points * channels < 2 * config.adaptation.latents


@pytest.mark.parametrize(
    ("name", "subtype", "channels"),
    [
        ("a.wav", "PCM_16", 1),
        ("a.WAV", "PCM_U8", 2),
        ("a.wav", "PCM_32", 1),
        ("a.wav", "FLOAT", 3),
        ("a.flac", "PCM_24", 2),
        ("a.aiff", "PCM_16", 1),
    ],
)
def test_sound_comes_back_with_its_rate_and_type(tmp_path, name, subtype, channels):
    model, path = model_for("audio"), tmp_path / name
    soundfile.write(
        path, np.stack([smooth((900,), seed) for seed in range(channels)], 1).clip(-2, 2) / 2, 22050, subtype
    )
    before = soundfile.read(path)[0]
    for options, least in (({"model": model, "quality": 90}, 25), ({"max_error": 0}, 200)):
        mf.decode_to_file(
            mf.encode(path, **options), out := tmp_path / f"{least}{path.suffix}", model=options.get("model")
        )
        found = soundfile.info(out)
        assert (found.samplerate, found.subtype, found.channels) == (22050, subtype, channels)
        assert snr(before, soundfile.read(out)[0]) > least


def test_a_bound_on_sound_is_in_its_samples(tmp_path):
    samples = (smooth((900,)) * 3000).astype("<i2")
    with wave.open(file := io.BytesIO(), "w") as clip:
        clip.setparams((1, 2, 8000, 0, "NONE", ""))
        clip.writeframes(samples.tobytes())
    file.seek(0)
    assert 10 < abs(mf.decode(mf.encode(file, max_error=20)) - samples).max() <= 20


def test_eval_measures_what_encode_gives(mscn, tmp_path):
    (model := model_for("audio")).save(tmp_path / "model")
    soundfile.write(path := tmp_path / "a.wav", smooth((2000,)) / 9, 8000)
    mscn("eval", path, "--model", "model", "-q", 50, "-o", "report")
    [[point]] = json.loads((tmp_path / "report/results.json").read_text())["curves"].values()
    data = mf.encode(path, model=model)
    assert point["bytes"] == len(data)
    assert point["snr"] == pytest.approx(
        snr(soundfile.read(path, dtype="int16")[0], mf.decode(data, model=model)), abs=0.01
    )


def volume_file(path, shape=(9, 12, 7), dtype="<i2", kind=nibabel.Nifti1Image):
    image = kind(smooth(shape) * 40 + 300, GEOMETRY, kind.header_class(endianness=dtype[0]), dtype=dtype)
    image.header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", b"left side"))
    nibabel.save(image, path)
    return nibabel.load(path)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.nii.gz", {}),
        ("a.nii", {"dtype": ">f4"}),
        ("a.nii.gz", {"shape": (6, 5, 4, 3), "dtype": "<u1"}),
        ("a.nii", {"shape": (20, 9), "kind": nibabel.Nifti2Image}),
    ],
)
def test_a_volume_comes_back_with_its_header(tmp_path, name, options):
    model, before = model_for("nifti"), volume_file(tmp_path / name, **options)
    for own in ({"model": model, "quality": 90}, {"max_error": 2.0}):
        data = mf.encode(tmp_path / name, **own)
        mf.decode_to_file(data, tmp_path / f"b{name}", model=own.get("model"), force=True)
        after = nibabel.load(tmp_path / f"b{name}")
        assert after.header == before.header and after.header.extensions == before.header.extensions
        assert np.allclose(mf.decode(data, model=own.get("model")), after.get_fdata())
        assert snr(before.get_fdata(), after.get_fdata()) > 20
    assert 0.5 < abs(before.get_fdata() - after.get_fdata()).max() <= 2


def test_bounds_on_a_volume_are_in_its_scaled_units(tmp_path):
    values = volume_file(tmp_path / "a.nii").get_fdata()
    error = abs(mf.decode(mf.encode(tmp_path / "a.nii", max_range_error=0.01)) - values).max()
    assert 0.009 < error / np.ptp(values) <= 0.01
    with pytest.raises(mf.InputError, match="intercept"):
        mf.encode(tmp_path / "a.nii", max_relative_error=0.01)


def test_folders_keep_their_names_through_the_command(mscn, tmp_path):
    (tmp_path / "in").mkdir()
    volume_file(tmp_path / "in/scan.1.nii.gz")
    assert mf.signals.detect(tmp_path / "in") == "nifti"
    assert "this is a NIfTI volume" in mscn("encode", "in/scan.1.nii.gz", status=1)
    soundfile.write(tmp_path / "in/word.flac", smooth((500,)) / 9, 8000)
    mscn("encode", "in", "-o", "coded", "--max-error", 1)
    mscn("decode", "coded", "-o", "out")
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == ["scan.1.nii.gz", "word.flac"]


@pytest.mark.parametrize(
    ("name", "damage", "message"),
    [
        ("a.nii", lambda data: data[:-9], "cut short"),
        ("a.nii", lambda data: bytes(600), "no NIfTI header"),
        ("a.nii.gz", lambda data: gzip.compress(data)[:-20], "a.nii.gz"),
        ("a.wav", lambda data: data, "not a readable sound file"),
    ],
)
def test_a_damaged_file_is_refused(tmp_path, name, damage, message):
    volume_file(tmp_path / "whole.nii")
    (tmp_path / name).write_bytes(damage((tmp_path / "whole.nii").read_bytes()))
    with pytest.raises(mf.InputError, match=message):
        mf.encode(tmp_path / name, max_error=1)


def test_a_users_own_modality_for_wav_files_goes_first(tmp_path, monkeypatch):
    monkeypatch.setattr(registry, "_KNOWN", dict(registry._KNOWN))
    soundfile.write(tmp_path / "a.wav", np.zeros(9), 8000)
    assert mf.signals.detect(tmp_path) == "audio"
    mf.signals.register(type("Own", (mf.signals.Modality,), {"name": "own", "suffixes": (".wav",), "preset": "mine"}))
    assert mf.signals.detect(tmp_path) == "mine"
