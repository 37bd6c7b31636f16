"""The command behaves like the tools that people know."""

import io
import json
import os
import re
import stat
import subprocess
import sys
import threading
from types import SimpleNamespace

import numpy as np
import pytest
from PIL import Image
from tiny import PHOTO, psnr, weather

import mscn_fast as mf
from mscn_fast.cli import _app, decoding, tally
from mscn_fast.core.devices import HOST

FACE = Image.fromarray(PHOTO[80:128, 190:254])


def test_a_pipeline(tmp_path):
    FACE.save(tmp_path / "x.png")
    command = f"{sys.executable} -X importtime -m mscn_fast"
    pipeline = f"cat x.png | {command} encode - -q 70 | {command} decode - -o -"
    done = subprocess.run(pipeline, shell=True, cwd=tmp_path, capture_output=True, check=True)
    assert psnr(FACE, np.asarray(Image.open(io.BytesIO(done.stdout)))) > 33 and b"<stdin> -> <stdout>" in done.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["x.png"]
    typer = subprocess.run([sys.executable, "-X", "importtime", "-c", "import typer"], capture_output=True, check=True)
    ours, typers = (set(re.findall(r"\| +([\w.]+)", each.stderr.decode())) for each in (done, typer))
    heavy = {"torch._dynamo", "torch._inductor", "sympy", "triton", "scipy", "rich", "xarray"}
    assert "torch._C" in ours and not (ours - typers) & heavy  # an old Typer imports rich itself


def test_a_fifo_is_written_to_and_read_from(mscn, tmp_path):
    FACE.save("x.png")
    os.mkfifo("pipe")
    received = []
    reader = threading.Thread(target=lambda: received.append((tmp_path / "pipe").read_bytes()), daemon=True)
    reader.start()
    mscn("encode", "x.png", "-o", "pipe", "--force")
    reader.join(60)
    assert stat.S_ISFIFO(os.stat("pipe").st_mode)
    threading.Thread(target=(tmp_path / "pipe").write_bytes, args=received, daemon=True).start()
    mscn("decode", "pipe", "-o", "back.png")
    assert psnr(FACE, np.asarray(Image.open("back.png"))) > 30


def test_version_and_help(mscn):
    assert mscn("--version") == f"mscn {mf.__version__}\n"
    for command in _app([]).registered_commands:
        text = mscn(command.name or command.callback.__name__, "-h")
        assert "Usage" in text and not re.search(r"\b(TEXT|INTEGER|FLOAT|PATH)\b|<\w", text)
    assert "--nope" in mscn("encode", "--nope", status=2)


def test_a_folder_counts_skips_and_can_be_quiet(mscn, tmp_path):
    (tmp_path / "in").mkdir()
    for name in "abc":
        FACE.save(f"in/{name}.png")
    assert mscn("encode", "in/b.png", "-o", "out/", "--quiet") == ""
    printed = mscn("encode", "in", "-o", "out", "--skip-existing")
    assert re.search(r"c.mscn: .* \(3/3, 0:00:00 left\)\n2 written, 1 skipped, [\d,]+ bytes in all", printed)
    (tmp_path / "in/a.png").unlink()
    assert "1 written, 2 skipped" in mscn("decode", "out", "-o", "in", "--skip-existing")


def test_one_long_file_shows_its_progress(mscn, monkeypatch):
    monkeypatch.setattr(tally, "_SILENT_SECONDS", 0)
    Image.fromarray(np.tile(PHOTO[:16], (1, 3, 1))).save("x.png")
    assert re.search(r"x.png: \d+%, 0:00:\d\d left", mscn("encode", "x.png"))
    assert re.search(r"x.mscn: \d+%, 0:00:\d\d left", mscn("decode", "x.mscn", "--force"))


def test_starting_up_is_no_part_of_the_time_left(mscn, tmp_path, monkeypatch):
    (tmp_path / "x.mscn").write_bytes(mf.encode(PHOTO[:48, :48]))
    clock = SimpleNamespace(now=0.0, monotonic=lambda: clock.now)
    monkeypatch.setattr(tally, "time", clock)
    monkeypatch.setattr(decoding, "load_torch", lambda: setattr(clock, "now", 100.0))
    monkeypatch.setattr("mscn_fast.core.devices.claim_device", lambda name: HOST)
    assert "left" not in mscn("decode", "x.mscn", "--device", "cuda") and clock.now == 100


def test_errors_name_the_users_path(mscn, tmp_path):
    FACE.save("x.png")
    printed = mscn("encode", "x.png", "-o", "x.png/y.mscn", status=1)
    assert "x.png/y.mscn: Not a directory" in printed and ".mscn-" not in printed


def test_a_stray_rank_skips_nothing(mscn, tmp_path, monkeypatch):
    for name, value in {"RANK": "1", "WORLD_SIZE": "2", "MASTER_ADDR": "localhost"}.items():
        monkeypatch.setenv(name, value)
    for name in "ab":
        FACE.save(f"{name}.png")
    assert "2 written" in mscn("encode", ".", "-o", "all")
    monkeypatch.setenv("TORCHELASTIC_RUN_ID", "none")
    mscn("encode", "a.png", "b.png", "-o", "half")
    assert os.listdir("half") == ["b.mscn"]


def test_paths_and_file_objects(tmp_path):
    FACE.save(tmp_path / "x.jpg")
    with (tmp_path / "x.jpg").open("rb") as file:
        mf.encode_to_file(file, tmp_path / "x.mscn")
    mf.decode_to_file(str(tmp_path / "x.mscn"), png := io.BytesIO())
    with (tmp_path / "x.mscn").open("rb") as file:
        assert np.array_equal(mf.decode(file), Image.open(png))
    with (tmp_path / "x.mscn").open() as file, pytest.raises((TypeError, UnicodeDecodeError)):
        mf.decode(file)


def test_eval_writes_its_json_without_matplotlib(mscn, monkeypatch):
    FACE.save("x.png")
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert "plots are left out" in mscn("eval", "x.png", "-o", "report", "-q", 50, "--no-classical")
    assert os.listdir("report") == ["results.json"]


def test_eval_sets_the_scientific_codecs_beside_a_field_model(mscn, tmp_path, field_model):
    weather(8, seed=1).to_netcdf("held.nc")
    printed = mscn("eval", "held.nc", "--model", field_model, "--max-error", 0.5, "-o", "report")
    results = json.loads((tmp_path / "report/results.json").read_text())["bounded"]
    sizes = {name: points[0]["bytes"] for name, points in results["curves"].items()}
    assert (
        list(sizes) == ["mscn_fast", "mscn_fast, no model", "SZ3", "SPERR", "ZFP"]
        and min(sizes, key=sizes.get) == "mscn_fast"
    )
    assert all(0 < points[0]["max_error"] <= 0.5001 for points in results["curves"].values())
    fields = -(-8 * field_model.stat().st_size // (sizes["SZ3"] - sizes["mscn_fast"]))
    assert f"after {fields:,} fields against SZ3" in printed and (tmp_path / "report/bounds.png").exists()
    assert all(word in mscn("eval", "held.nc", "--model", field_model) for word in ("RMSE", "SPERR"))
