"""The correction layer's tables from a model file, without torch."""

import base64
import functools
import zlib
from pathlib import Path
from typing import Any, NamedTuple

from mscn_fast.bounded.prior import Prior
from mscn_fast.codec.formats import model_file
from mscn_fast.core.files import StrPath
from mscn_fast.core.limits import MOST_MODEL_BYTES
from mscn_fast.core.wire import inflated
from mscn_fast.errors import ModelError, reraised


class ModelPrior(NamedTuple):
    identity: bytes = b""
    prior: Prior | None = None


@functools.lru_cache(maxsize=8)
def _load(path: Path, stamp: tuple[int, ...]) -> ModelPrior:
    description, arrays = model_file.read(path)
    own = model_file.part_of(arrays, "bounded")
    with reraised(ModelError, f"the model {path} is damaged", KeyError, TypeError, ValueError):
        return ModelPrior(description.identity, Prior(own) if own else None)


def prior_of(model: Any) -> ModelPrior:
    """From a `Model` or its tables, a path, a bundled name or None."""
    if model is None or hasattr(model, "prior"):
        return ModelPrior() if model is None else ModelPrior(model.identity, model.prior)
    return _load(*model_file.stamped(model))


def prior_for(identity: bytes, model: Any) -> Prior | None:
    """That of the model which a file names, if it names one."""
    if not identity:
        return None
    if (found := prior_of(model)).identity != identity:
        raise model_file.wrong_model(identity, found.identity or None)
    return found.prior


def as_text(model: StrPath) -> str:
    """A model's identity and its tables, for a store to hold."""
    import safetensors.numpy

    description, arrays = model_file.read(model_file.locate(model))
    packed = zlib.compress(safetensors.numpy.save(model_file.part_of(arrays, "bounded")), 9)
    checksum = zlib.crc32(description.identity + packed).to_bytes(4, "little")
    return base64.b64encode(description.identity + checksum + packed).decode()


@functools.lru_cache(maxsize=8)
def from_text(text: str) -> ModelPrior:
    import safetensors.numpy

    faults = KeyError, TypeError, ValueError, safetensors.SafetensorError
    with reraised(ModelError, "the model inside the store is damaged", *faults):
        data = base64.b64decode(text, validate=True)
        if zlib.crc32(data[:4] + data[8:]).to_bytes(4, "little") != data[4:8]:
            raise ValueError("its checksum does not match")
        tables = safetensors.numpy.load(inflated(data[8:], MOST_MODEL_BYTES, zlib.MAX_WBITS))
        return ModelPrior(data[:4], Prior(tables) if tables else None)
