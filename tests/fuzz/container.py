"""Atheris harness: any bytes with a mended checksum either decode or raise an MscnError. `run.sh` starts it."""

import contextlib
import importlib.util
import os
import sys
import warnings
from pathlib import Path

import atheris
import torch

WORK, GOLDEN = Path(os.environ["MSCN_FUZZ_FOLDER"]), Path(__file__).parents[1] / "golden"

with atheris.instrument_imports(include=["mscn_fast"]):
    import mscn_fast as mf

    for name in ("_coding", "_bounded"):  # the sanitized builds take the place of the installed ones
        spec = importlib.util.spec_from_file_location(f"mscn_fast.{name}", WORK / f"{name}.so")
        sys.modules[spec.name] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(sys.modules[spec.name])
        setattr(mf, name, sys.modules[spec.name])
    from mutations import closed_up, opened_up

    from mscn_fast.codec.api import decode
    from mscn_fast.codec.formats.opening import open_coded

torch.set_num_threads(1)
warnings.simplefilter("ignore")
MODELS = {model.identity: model for model in map(mf.load_model, GOLDEN.rglob("*.safetensors"))}


def one_input(body):
    with contextlib.suppress(mf.MscnError):
        opened = open_coded(data := closed_up(body), max_pixels=50_000)  # larger ones are only slower
        identity = opened.header.model if hasattr(opened, "header") else opened.index.model
        decode(data, model=MODELS.get(identity), scale=1.5 if len(body) % 4 == 0 else 1)


if __name__ == "__main__":
    for path in GOLDEN.rglob("*.mscn"):
        (WORK / "container" / path.name).write_bytes(opened_up(path.read_bytes()))
    atheris.Setup(sys.argv, one_input)
    atheris.Fuzz()
