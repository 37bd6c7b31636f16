"""Finding model files and reading their description, without torch."""

import functools
import hashlib
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from safetensors import SafetensorError, safe_open

from mscn_fast.config import Config, parse_config
from mscn_fast.core.files import StrPath
from mscn_fast.core.limits import MOST_MODEL_BYTES
from mscn_fast.errors import ConfigError, ModelError, reraised

VERSION = 3
KEY = "mscn_model"
DEFAULT_MODEL = "photos-v2"
# A released model stays here for good: files that it wrote cannot be decoded without it.
_BUNDLED = Path(__file__).parents[1] / "models"


def digest_of(config_text: str, arrays: Mapping[str, Any]) -> str:
    digest = hashlib.sha256(config_text.encode())
    for name, array in sorted(arrays.items()):
        digest.update(name.encode() + b"\0" + array.tobytes())
    return digest.hexdigest()


def part_of(named: Mapping[str, Any], name: str) -> dict[str, Any]:
    return {key.removeprefix(f"{name}."): own for key, own in named.items() if key.startswith(f"{name}.")}


class Description(NamedTuple):
    config: Config
    config_text: str  # as hashed
    digest: str
    open_gates: int | None
    version: int

    @property
    def identity(self) -> bytes:
        return bytes.fromhex(self.digest[:8])


@functools.cache
def bundled_models() -> dict[str, Path]:
    return {path.stem: path for path in sorted(_BUNDLED.glob("*.safetensors"))}


def locate(model: StrPath) -> Path:
    """A bundled model's name, or a path."""
    path = bundled_models().get(model, Path(model)) if isinstance(model, str) else Path(model)
    if not path.is_file():
        raise ModelError(f"no model {os.fspath(model)!r}: give a file, or one of {', '.join(bundled_models())}")
    return path


def describe(path: Path) -> Description:
    if path.stat().st_size > MOST_MODEL_BYTES:
        raise ModelError(f"{path} is over the limit of {MOST_MODEL_BYTES:,} bytes for a model")
    faults = SafetensorError, ConfigError, KeyError, TypeError, ValueError, RecursionError
    with reraised(ModelError, f"{path} is not a usable mscn_fast model", *faults):
        with safe_open(path, "numpy") as file:
            metadata = file.metadata() or {}
        if KEY not in metadata:
            raise ValueError(
                "it is a training checkpoint" if "mscn_checkpoint" in metadata else "it has no description"
            )
        content = json.loads(metadata[KEY])
        if content["version"] not in range(1, VERSION + 1):
            raise ValueError(f"it has format version {content['version']}; upgrade mscn_fast")
        if len(bytes.fromhex(content["digest"])) != 32:
            raise ValueError("its digest is damaged")
        config = parse_config(json.loads(content["config"]))
        return Description(config, content["config"], content["digest"], content.get("open_gates"), content["version"])


def read(path: Path) -> tuple[Description, dict[str, Any]]:
    """With its arrays, which match its digest."""
    import safetensors.numpy

    description = describe(path)
    with reraised(ModelError, f"the model {path} is damaged", KeyError, TypeError, ValueError, SafetensorError):
        arrays = safetensors.numpy.load(path.read_bytes())
        if digest_of(description.config_text, arrays) != description.digest:
            raise ValueError("its content does not match its digest")
    return description, arrays


def stamped(model: StrPath) -> tuple[Path, tuple[int, ...]]:
    """A model's file, and a key under which it may be cached until it changes."""
    status = (path := locate(model).resolve()).stat()
    return path, (status.st_ino, status.st_size, status.st_mtime_ns)


def wrong_model(needed: bytes, given: bytes | None) -> ModelError:
    if given is None:
        return ModelError(f"the file needs model {needed.hex()}, which is not bundled; name its file with --model")
    name = f" ({bundled_identities()[needed]})" if needed in bundled_identities() else ""
    return ModelError(f"wrong model: the file needs model {needed.hex()}{name}, but this one is {given.hex()}")


@functools.cache
def bundled_identities() -> dict[bytes, str]:
    return {describe(path).identity: name for name, path in bundled_models().items()}
