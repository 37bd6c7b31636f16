"""Nested training state in one safetensors file: tensors by number, the rest as JSON. Nothing is pickled."""

import json
import zlib
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from safetensors import SafetensorError, safe_open
from torch import Tensor

from mscn_fast.core.files import write_bytes
from mscn_fast.errors import ModelError, reraised

VERSION = 3
_KEY, _CHECKSUM = "mscn_checkpoint", "mscn_checksum"


def _checksum(tensor: Tensor) -> int:
    form = f"{tensor.dtype}{list(tensor.shape)}".encode()
    return zlib.crc32(tensor.reshape(-1).view(torch.uint8).numpy().data, zlib.crc32(form))


def save_checkpoint(path: Path, state: dict[str, Any]) -> None:
    tensors: dict[str, Tensor] = {}

    def described(value: Any) -> Any:
        if isinstance(value, Tensor):
            name = str(len(tensors))
            tensors[name] = value.detach().cpu().contiguous().clone()
            # A product's rounding depends on its factors' layout, and a resumed run must match to the bit.
            return {"tensor": name, "strides": value.stride(), "checksum": _checksum(tensors[name])}
        if isinstance(value, dict):
            return {"pairs": [[key, described(item)] for key, item in value.items()]}
        return [described(item) for item in value] if isinstance(value, list | tuple) else value

    text = json.dumps({"version": VERSION, "state": described(state)})
    metadata = {_KEY: text, _CHECKSUM: str(zlib.crc32(text.encode()))}
    write_bytes(path, safetensors.torch.save(tensors, metadata), force=True)


def load_checkpoint(path: Path, only: str = "") -> dict[str, Any]:
    """With `only`, just that entry of the state, if it has one."""

    def restored(value: Any) -> Any:
        if isinstance(value, list):
            return [restored(item) for item in value]
        if not isinstance(value, dict):
            return value
        if "pairs" in value:
            return {key: restored(item) for key, item in value["pairs"]}
        tensor = file.get_tensor(value["tensor"])
        if "checksum" in value and value["checksum"] != _checksum(tensor):
            raise ValueError("it is damaged: a tensor's checksum does not match")
        return tensor.new_empty_strided(tensor.shape, value["strides"]).copy_(tensor)

    faults = SafetensorError, KeyError, TypeError, ValueError, RuntimeError
    with reraised(ModelError, f"{path} is not a readable checkpoint", *faults), safe_open(path, "pt") as file:
        metadata = file.metadata() or {}
        if _CHECKSUM in metadata and metadata[_CHECKSUM] != str(zlib.crc32(metadata[_KEY].encode())):
            raise ValueError("it is damaged: its checksum does not match")
        content = json.loads(metadata[_KEY])
        version = content["version"]
        if only:
            content["state"]["pairs"] = [pair for pair in content["state"]["pairs"] if pair[0] == only]
        state: dict[str, Any] = restored(content["state"]) if version in range(1, VERSION + 1) else {}
    if version not in range(1, VERSION + 1):
        raise ModelError(f"{path} is a version {version} checkpoint; upgrade mscn_fast to read it")
    return state
