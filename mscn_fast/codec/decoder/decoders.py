"""Finds the model that wrote a file, and loads no more of it than decoding needs."""

import functools
import os
from pathlib import Path
from typing import TYPE_CHECKING

from mscn_fast.codec.for_decoding import Decoder, from_arrays
from mscn_fast.codec.formats import model_file
from mscn_fast.codec.patch_network import can_serve
from mscn_fast.core import lazy
from mscn_fast.core.devices import HOST, pick_device
from mscn_fast.errors import ModelError, reraised

if TYPE_CHECKING:
    import torch

    from mscn_fast.codec.model import Model, ModelLike


@functools.lru_cache(maxsize=8)
def _from_file(path: Path, stamp: tuple[int, ...]) -> Decoder | None:
    if not can_serve(model_file.describe(path).config):
        return None
    description, arrays = model_file.read(path)
    with reraised(ModelError, f"the model {path} is damaged", KeyError, IndexError, TypeError, ValueError):
        return from_arrays(description.config, description.identity, arrays)


def _whole_model(model: "ModelLike") -> "Model":
    lazy.load()
    from mscn_fast.codec.model import load_model

    return load_model(model)


def decoder_for(identity: bytes, model: "ModelLike", device: "torch.device") -> Decoder:
    """Of the model that wrote a file: the given one if it matches, or else a bundled one."""
    if (model := model_file.bundled_identities().get(identity) if model is None else model) is None:
        raise model_file.wrong_model(identity, None)
    is_file = isinstance(model, str | os.PathLike) and device.type == "cpu"
    found = _from_file(*model_file.stamped(model)) if is_file else None  # type: ignore[arg-type]
    found = found or _whole_model(model).on(pick_device(device) if device is HOST else device).decoder
    if found.identity != identity:
        raise model_file.wrong_model(identity, found.identity)
    return found
