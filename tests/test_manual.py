"""The manual's code runs, and what it lists is what exists."""

import re
import runpy
import sys

import msgspec
import numpy as np
import pytest
from toolchain import ROOT

import mscn_fast as mf
from mscn_fast.signals import detect

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run_example(monkeypatch, name, *arguments):
    monkeypatch.setattr(sys, "argv", [name, *arguments])
    return runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in page.read_text()], ids=lambda page: page.name
)
def test_code_runs(page):
    names = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)), names)
    assert names["mf"] is mf


def test_links_lead_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\((?!http)([^)#]+)#?([^)]*)\)", page.read_text()):
            assert (page.parent / target).exists(), (page.name, target)
            if anchor:
                headings = re.findall(r"^#+ (.*)", (page.parent / target).read_text(), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings], (
                    page.name,
                    anchor,
                )


def test_every_preset_key_is_explained():
    text = (ROOT / "docs/training.md").read_text()
    assert not [key for keys in msgspec.to_builtins(mf.Config()).values() for key in keys if f"`{key}`" not in text]


def test_round_trip_example(monkeypatch):
    assert run_example(monkeypatch, "round_trip.py")["psnr"] > 32


def test_sound_example(monkeypatch):
    assert run_example(monkeypatch, "sound_clips.py")["noise_ratio"] > 10


def test_render_example(monkeypatch, tmp_path):
    np.save("cubes.npy", np.ones((2, 4, 4, 4), bool))
    run_example(monkeypatch, "render_shapes.py", "cubes.npy", "scenes")
    assert detect(tmp_path / "scenes") == "scenes" and len(list(tmp_path.glob("scenes/*/rgb/*.png"))) == 40
