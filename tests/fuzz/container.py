"""Atheris harness: any bytes with a mended checksum either decode or raise an MscnError. `run.sh` starts it."""

import binascii
import contextlib
import importlib.util
import math
import os
import sys
import zlib
from pathlib import Path

import atheris
import torch

# The sanitized build of the entropy decoder takes the place of the installed one.
spec = importlib.util.spec_from_file_location("mscn_fast._coding", os.environ["MSCN_SANITIZED_CODING"])
sys.modules[spec.name] = importlib.util.module_from_spec(spec)
spec.loader.exec_module(sys.modules[spec.name])

with atheris.instrument_imports(include=["mscn_fast"]):
    import mscn_fast as mf

    mf._coding = sys.modules[spec.name]
    from mscn_fast.codec.api import decode
    from mscn_fast.codec.formats import container

torch.set_num_threads(1)
MODELS = {
    model.identity: model for model in map(mf.load_model, (Path(__file__).parents[1] / "golden").glob("*.safetensors"))
}


def one_input(body):
    if 3 < len(body) < 255 and body[3] >> 5 == 1:
        data = body + (binascii.crc_hqx(body, 0xFFFF) ^ 0xFFFF).to_bytes(2, "big")
    else:
        data = body + zlib.crc32(body).to_bytes(4, "little")
    with contextlib.suppress(mf.MscnError):
        opened = container.Container(data)
        opened.side()
        if math.prod(opened.header.shape) < 20_000:  # larger ones are only slower
            decode(data, model=MODELS.get(opened.header.model), scale=1 + len(body) % 2 / 2)


if __name__ == "__main__":
    atheris.Setup(sys.argv, one_input)
    atheris.Fuzz()
