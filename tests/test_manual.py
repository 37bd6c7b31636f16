"""The manual's code runs, and what it lists is what exists."""

import inspect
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
    text = (ROOT / "docs/preset-keys.md").read_text()
    assert not [key for keys in msgspec.to_builtins(mf.Config()).values() for key in keys if f"`{key}`" not in text]


def test_round_trip_example(monkeypatch):
    assert run_example(monkeypatch, "round_trip.py")["psnr"] > 32


@pytest.mark.slow
def test_sound_example(monkeypatch):
    assert run_example(monkeypatch, "sound_clips.py")["noise_ratio"] > 10


@pytest.mark.slow
def test_classifier_example(monkeypatch):
    assert run_example(monkeypatch, "classify_codes.py")["accuracy"] > 0.9


@pytest.mark.slow
def test_pde_example(monkeypatch, tmp_path, engine_calls):
    plain, fused = run_example(monkeypatch, "solve_pde.py", "60")["errors"].values()
    assert plain < 0.1 and fused == pytest.approx(plain, rel=0.02)
    assert len(engine_calls) > 4 * 60 and (tmp_path / "pde.png").exists()


def test_shards_example(monkeypatch):
    found = run_example(monkeypatch, "read_shards.py")
    read = {int(label): own for pixels, labels in found["batches"] for own, label in zip(pixels, labels, strict=True)}
    assert all(
        np.abs(read[label].numpy() - photo.astype(float)).mean() < 5 for label, photo in enumerate(found["photos"])
    )


def test_climate_example(monkeypatch):
    assert all(0.09 < error <= 0.1 for error in run_example(monkeypatch, "climate_archive.py")["errors"])


def test_render_example(monkeypatch, tmp_path):
    np.save("cubes.npy", np.ones((2, 4, 4, 4), bool))
    run_example(monkeypatch, "render_shapes.py", "cubes.npy", "scenes")
    assert detect(tmp_path / "scenes") == "scenes" and len(list(tmp_path.glob("scenes/*/rgb/*.png"))) == 40


def public_callables():
    for module in (mf, mf.ops, mf.nn, mf.signals):
        for owner in filter(callable, (getattr(module, name) for name in module.__all__)):
            if not (inspect.isclass(owner) and issubclass(owner, Exception)):
                yield owner
                names = [name for name in vars(owner) if not name.startswith("_")]
                yield from filter(inspect.isroutine, (getattr(owner, name) for name in names))


def test_public_docstrings_name_every_argument():
    functions = [each for each in public_callables() if not inspect.ismethoddescriptor(each)]
    assert len(functions) > 60
    for function in functions:
        words = set(re.findall(r"\w+", function.__doc__ or ""))
        missing = set(inspect.signature(function).parameters) - {"self"} - words
        assert words and not missing, (function.__qualname__, missing)


def test_the_architecture_page_names_code_that_exists():
    named = re.findall(r"`([\w/]+\.(?:py|h|cpp))(?:: ([\w.]+))?`", (ROOT / "docs/architecture.md").read_text())
    assert len(named) > 20
    for file, name in named:
        path = ROOT / file if (ROOT / file).exists() else ROOT / "mscn_fast" / file
        assert all(re.search(rf"\b{part}\b", path.read_text()) for part in name.split(".")), (file, name)
