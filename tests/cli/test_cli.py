import errno
import json
import os
import subprocess
import sys

import numpy as np
import pytest
from PIL import Image
from tiny import PHOTO, psnr, thumbnails

import mscn_fast as mf
from mscn_fast.core import files

FACE = Image.fromarray(PHOTO[80:128, 190:254])


def tree(folder):
    return sorted(str(path.relative_to(folder)) for path in folder.rglob("*") if path.is_file())


def test_round_trip_never_replaces_the_original(mscn, tmp_path):
    FACE.save("photo.png")
    original = (tmp_path / "photo.png").read_bytes()
    assert "bpp" in mscn("encode", "photo.png", "--quality", 70)
    assert "--force" in mscn("encode", "photo.png", status=1)
    assert "--force" in mscn("decode", "photo.mscn", status=1)
    assert "input itself" in mscn("encode", "photo.png", "-o", "photo.png", "--force", status=1)
    assert (tmp_path / "photo.png").read_bytes() == original
    mscn("decode", "photo.mscn", "-o", "new/back.png")
    assert psnr(FACE, np.asarray(Image.open("new/back.png"))) > 33
    mscn("decode", "photo.mscn", "--scale", 2, "--force")
    assert Image.open("photo.png").size == (128, 96)
    facts = json.loads(mscn("info", "photo.mscn", "--json"))
    assert (facts["width"], facts["height"], facts["bundled_model"]) == (64, 48, "photos-v2")


def test_folders_as_people_have_them(mscn, tmp_path):
    (tmp_path / "in/sub dir").mkdir(parents=True)
    for name in ("a.png", "a.jpg", "UPPER.PNG", "sub dir/größe 日本.webp", "[bold]x\x1b[31m.png", "v1.2.png"):
        FACE.save(tmp_path / "in" / name)
    for name in ("notes.txt", "broken.png", ".hidden.png"):
        (tmp_path / "in" / name).write_text("not a picture")
    printed = mscn("encode", "in", "missing.png", "-o", "out", status=1)
    assert all(text in printed for text in ("error: in/broken.png", "missing.png", "notes.txt", "[bold]x\\x1b[31m"))
    stems = ["UPPER", "[bold]x\x1b[31m", "a.jpg", "a.png", "sub dir/größe 日本", "v1.2"]
    assert tree(tmp_path / "out/in") == [f"{stem}.mscn" for stem in stems]
    (tmp_path / "out/in/bad.mscn").write_bytes((tmp_path / "out/in/UPPER.mscn").read_bytes()[:-3])
    assert "checksum" in mscn("decode", "out/in", "-o", "back", status=1)
    assert tree(tmp_path / "back") == [f"{stem.removesuffix('.png')}.png" for stem in stems]


def test_two_inputs_never_share_an_output(mscn, tmp_path):
    for folder in "ab":
        (tmp_path / folder).mkdir()
        FACE.save(f"{folder}/x.png")
    assert "would overwrite" in mscn("encode", "a/x.png", "b/x.png", "-o", "out", "--force", status=1)
    mscn("encode", "a", "b")
    assert "would overwrite" in mscn("decode", "a/x.mscn", "b/x.mscn", "-o", "back", "--force", status=1)


@pytest.mark.parametrize(
    ("arguments", "message", "status"),
    [
        (["encode", "x.png", "--bpp", 1, "--quality", 5], "only one", 2),
        (["encode", "x.png", "-q", 101], "0 to 100", 2),
        (["encode", "x.png", "--max-error", -1], "max_error", 2),
        (["encode", "x.png", "--device", "tpu"], "device", 2),
        (["encode", "x.png", "x.png", "-o", "-"], "only one input", 2),
        (["decode", "x.png", "--scale", 0], "positive", 2),
        (["encode", "x.png", "--model", "nope"], "photos-v1", 1),
        (["decode", "x.png"], "not a .mscn file", 1),
        (["info", "x.png"], "not a .mscn file", 1),
        (["info", "gone"], "No such file", 1),
        (["train", "gone", "-o", "m"], "does not exist", 1),
        (["train", "x.png", "-o", "m", "--preset", "nope"], "small-images", 2),
        (["train", "x.png", "-o", "m", "--modulations", 99999], "more than the network", 2),
        (["eval", "x.png", "--validation"], "held none", 1),
    ],
)
def test_errors_are_one_line(mscn, tmp_path, arguments, message, status):
    FACE.save("x.png")
    printed = mscn(*arguments, status=status)
    assert printed.startswith("error: ") and message in printed and printed.count("\n") == 1
    assert tree(tmp_path) == ["x.png"]


def test_a_missed_target_names_its_file(mscn):
    FACE.save("x.png")
    assert "warning: x.png: the psnr target of 90 is out of reach" in mscn("encode", "x.png", "--psnr", 90)


@pytest.mark.parametrize("failure", [OSError(errno.ENOSPC, "No space left on device"), KeyboardInterrupt()])
def test_a_failed_write_leaves_the_old_file_and_no_other(tmp_path, monkeypatch, failure):
    def fail(descriptor):
        raise failure

    (tmp_path / "old").write_bytes(b"old")
    monkeypatch.setattr(os, "fsync", fail)
    for name in ("old", "new"):
        with pytest.raises(type(failure)):
            files.write_bytes(tmp_path / name, b"new", force=True)
    assert tree(tmp_path) == ["old"] and (tmp_path / "old").read_bytes() == b"old"


def test_a_file_that_appears_meanwhile_is_kept(tmp_path):
    with pytest.raises(FileExistsError), files.atomic(tmp_path / "x") as draft:
        draft.write_text("ours")
        (tmp_path / "x").write_text("theirs")
    assert (tmp_path / "x").read_text() == "theirs"


def test_help_and_info_need_no_torch(tmp_path):
    (tmp_path / "x.mscn").write_bytes(mf.encode(FACE))
    blocked = "import sys, runpy; sys.modules['torch'] = None; runpy.run_module('mscn_fast', run_name='__main__')"
    for arguments, word in [
        (["--help"], "encode"),
        (["info", tmp_path / "x.mscn"], "width: 64"),
        (["info", "photos-v1"], "open gates: 432"),
    ]:
        assert (
            word
            in subprocess.run(
                [sys.executable, "-c", blocked, *arguments], check=True, capture_output=True, text=True
            ).stdout
        )


def test_backends_and_presets(mscn, tmp_path):
    assert all(word in mscn("backends") for word in ("reference", "portable", "triton", "cuda-coding"))
    assert "paper-kodak" in mscn("presets")
    (tmp_path / "mine.toml").write_text(mscn("presets", "voxels"))
    assert mf.load_preset("mine.toml") == mf.load_preset("voxels")


def test_train_then_use_the_model(mscn, tmp_path):
    np.save("tiny.npy", thumbnails(6))
    printed = mscn("train", "tiny.npy", "-o", "m", "--steps", 3, "--modulations", 17, "--tensorboard", "board")
    assert all(word in printed for word in ("loss", "PSNR", "left", "17 open gates", "held-out", "PCA"))
    assert json.loads((tmp_path / "m.metrics.jsonl").read_text().splitlines()[2])["step"] == 3
    assert b"meta/psnr" in next((tmp_path / "board").iterdir()).read_bytes()
    kept = json.loads(mscn("eval", "tiny.npy", "--model", "m", "--no-classical", "--json"))["references"]
    assert list(kept) == ["model", "linearised", "PCA"]
    (tmp_path / "m.checkpoint").unlink()
    assert "no PCA" in mscn("eval", "tiny.npy", "--model", "m", "--no-classical")
    assert f"{kept['PCA']['psnr']:.4g}" in mscn(
        "eval", "tiny.npy", "--model", "m", "--no-classical", "--pca-data", "tiny.npy"
    )
    mscn("encode", "tiny.npy", "--model", "m")
    assert "not bundled" in mscn("decode", "tiny.mscn", "-o", "back.npy", status=1)
    mscn("decode", "tiny.mscn", "-o", "back.npy", "--model", "m")
    assert np.load("back.npy").shape == (6, 8, 8, 3)


def test_eval(mscn, tmp_path):
    (tmp_path / "kodak").mkdir()
    Image.fromarray(PHOTO[:192, 100:300]).save("kodak/a.png")
    printed = mscn("eval", "kodak", "--json", "-o", "report", "--quality", 20, "--quality", 50)
    results = json.JSONDecoder().raw_decode(printed)[0]  # other packages' warnings may follow
    assert list(results["curves"]) == [
        "mscn_fast",
        "mscn_fast, looks",
        "JPEG",
        "WebP",
        "JPEG 2000",
        "AVIF",
        "AVIF, speed 4",
        "AVIF, defaults",
        "JPEG XL",
    ]
    file, point = mf.encode("kodak/a.png", 50, tune="psnr"), results["curves"]["mscn_fast"][1]
    assert point["bpp"] == 8 * len(file) / (192 * 200) and 0.9 < point["ms_ssim"] < 1
    assert point["psnr"] == pytest.approx(psnr(PHOTO[:192, 100:300], mf.decode(file)))
    assert results["bd_rate"]["JPEG"]["percent"] < -30 and results["bd_rate"]["JPEG"]["by_ms_ssim"] < -30
    point = results["curves"]["mscn_fast, looks"][1]
    assert point["bytes"] == len(mf.encode("kodak/a.png", 50)) and 50 < point["ssimulacra2"] < 90
    assert all(results["looks"]["JPEG XL"][score]["percent"] < -20 for score in ("ssimulacra2", "ms_ssim"))
    assert tree(tmp_path / "report") == ["examples.png", "rate_distortion.png", "results.json"]
    assert "PSNR" in mscn("eval", "kodak", "--no-classical", "--quality", 50)


def test_a_data_set_comes_back_under_its_own_names(mscn, tmp_path):
    (tmp_path / "in/sub").mkdir(parents=True)
    names = {"a.JPEG": "JPEG", "b.png": "PNG", "sub/v1.2.jpg": "JPEG", "sub/v1.2.webp": "WEBP"}
    for name in names:
        FACE.save(tmp_path / "in" / name)
    assert mscn("encode", "in", "-o", "out", "--keep-suffix").rstrip().endswith(" photos a second")
    mscn("decode", "out", "-o", "back", "--format", "original")
    assert {name: Image.open(f"back/{name}").format for name in tree(tmp_path / "back")} == names


def test_decoding_to_a_named_format(mscn, tmp_path):
    for name in ("v1.2", "b"):
        mf.encode_to_file(FACE, f"{name}.mscn")
    mscn("decode", ".", "-o", "back", "--format", "jpg")
    assert {name: Image.open(f"back/{name}").format for name in tree(tmp_path / "back")} == dict.fromkeys(
        ["b.jpg", "v1.2.jpg"], "JPEG"
    )
    assert "--keep-suffix" in mscn("decode", "v1.2.mscn", "--format", "original", status=1)
    assert "xyz" in mscn("decode", "b.mscn", "--format", "xyz", status=1)
    assert "--format" in mscn("decode", "b.mscn", "--format", "../x", status=2)
    assert "does not go with" in mscn("decode", "b.mscn", "--format", "jpg", "-o", "b.png", status=1)


def test_a_file_that_grows_gets_a_warning(mscn):
    Image.fromarray(PHOTO).save("small.jpg", quality=10)
    assert "more than the original's" not in mscn("encode", "small.jpg", "-q", 20)
    printed = mscn("encode", "small.jpg", "-q", 90, "--tune", "psnr", "--force", "--quiet")
    assert "small.jpg" in printed and "more than the original's" in printed
    assert json.loads(mscn("info", "small.mscn", "--json"))["tune"] == "psnr"
