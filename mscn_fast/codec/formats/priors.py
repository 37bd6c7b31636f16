"""The correction layer's tables from a model file, without torch."""

import functools
from pathlib import Path
from typing import Any, NamedTuple

from mscn_fast.bounded.prior import Prior
from mscn_fast.codec.formats import model_file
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
    """From a `Model`, a path, a bundled name or None."""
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
