"""A trained model: the learner, its coding tables and its filter, in one safetensors file."""

import functools
import hashlib
import json
from collections.abc import Mapping
from pathlib import Path

import msgspec
import safetensors.torch
import torch
from torch import Tensor

from mscn_fast.codec.codes import CodeSpace
from mscn_fast.codec.filter import BorderFilter
from mscn_fast.codec.formats import model_file
from mscn_fast.codec.quantisers import Coder
from mscn_fast.codec.quantisers.context import ContextCoder
from mscn_fast.codec.quantisers.uniform import UniformCoder
from mscn_fast.config import Config
from mscn_fast.errors import ConfigError, ModelError
from mscn_fast.files import StrPath, write_bytes
from mscn_fast.meta.learner import Learner
from mscn_fast.signals import modality_for


def _digest(config_text: str, tensors: Mapping[str, Tensor]) -> str:
    digest = hashlib.sha256(config_text.encode())
    for name, tensor in sorted(tensors.items()):
        digest.update(name.encode() + b"\0" + tensor.contiguous().numpy().tobytes())
    return digest.hexdigest()


class Model:
    """A trained network with its coding tables. Get one from `load_model` or `train`. Threads may share it.

    Args:
        config: The configuration that it was trained with.
        tensors: Those of a model file, by name; docs/formats.md lists them.
        config_text: The configuration as it is hashed; by default `config` as JSON.
        device: Where it computes; by default the CPU.

    Raises:
        ValueError, KeyError, RuntimeError: The tensors do not fit the configuration.
    """

    def __init__(
        self, config: Config, tensors: Mapping[str, Tensor], config_text: str = "", device: torch.device | None = None
    ) -> None:
        self.config, self.device = config, device or torch.device("cpu")
        self.tensors = {name: tensor.detach().cpu().contiguous() for name, tensor in tensors.items()}
        self.config_text = config_text or msgspec.json.encode(config).decode()
        self.digest = _digest(self.config_text, self.tensors)
        self.identity = bytes.fromhex(self.digest[:8])
        self.modality = modality_for(config.signal)
        network, latents = config.network, config.adaptation.latents
        claimed = network.width * (network.width * (network.depth - 1) + network.depth * latents)
        if claimed > sum(tensor.numel() for tensor in self.tensors.values()):
            raise ValueError("its configuration claims more weights than it holds")
        if not all(tensor.isfinite().all() for tensor in self.tensors.values()):
            raise ValueError("it holds NaN or infinity")
        self.learner = Learner(config, self.modality.inputs, self.modality.outputs).float()
        self.learner.load_state_dict(self._part("learner"))
        self.learner.to(self.device).eval().requires_grad_(False).skip_shut_layers()
        self.space = CodeSpace(self.learner)
        self.coders: dict[str, Coder] = {
            "uniform": UniformCoder(config, self.space, self._part("uniform"), self.device)
        }
        if config.coding.quantiser == "context":
            self.coders["context"] = ContextCoder(config, self.space.size, self._part("context"), self.device)
        self.filter = None
        if self._part("filter"):
            self.filter = BorderFilter(config).float()
            self.filter.load_state_dict(self._part("filter"))
            self.filter.to(self.device).requires_grad_(False)
        self._copies = {self.device: self}

    def _part(self, name: str) -> dict[str, Tensor]:
        return {
            key.removeprefix(f"{name}."): tensor for key, tensor in self.tensors.items() if key.startswith(f"{name}.")
        }

    def on(self, device: torch.device) -> "Model":
        """The same model on this `device`. The copy is made once."""
        if device not in self._copies:
            self._copies[device] = Model(self.config, self.tensors, self.config_text, device)
        return self._copies[device]

    def save(self, path: StrPath, *, force: bool = False) -> None:
        """Writes the model to `path`. Raises FileExistsError if that exists, unless `force` is on."""
        description = {
            "version": model_file.VERSION,
            "config": self.config_text,
            "digest": self.digest,
            "open_gates": self.learner.open_gates(),
        }
        tensors = {name: tensor.clone() for name, tensor in self.tensors.items()}
        write_bytes(path, safetensors.torch.save(tensors, {model_file.KEY: json.dumps(description)}), force=force)


ModelLike = Model | StrPath | None


@functools.lru_cache(maxsize=8)
def _load(path: Path, stamp: tuple[int, ...]) -> Model:
    description = model_file.describe(path)
    try:
        with torch.inference_mode(False):
            tensors = safetensors.torch.load(path.read_bytes())
            if _digest(description.config_text, tensors) != description.digest:
                raise ValueError("its content does not match its digest")
            return Model(description.config, tensors, description.config_text)
    except ConfigError as error:
        raise ModelError(f"{path} cannot be used: {error}") from None
    except (KeyError, IndexError, TypeError, ValueError, RuntimeError, safetensors.SafetensorError) as error:
        raise ModelError(f"the model {path} is damaged: {error}") from None


def load_model(model: ModelLike = None) -> Model:
    """Loads a model. Loaded files are cached.

    Args:
        model: A path or a bundled name; by default the bundled photo model. A `Model` is returned as it is.

    Raises:
        ModelError: The file is missing, damaged, or from a later version.
    """
    if isinstance(model, Model):
        return model
    path = model_file.locate(model_file.DEFAULT_MODEL if model is None else model).resolve()
    status = path.stat()
    return _load(path, (status.st_ino, status.st_size, status.st_mtime_ns))


def model_for(identity: bytes, model: ModelLike) -> Model:
    """The model that wrote a file: the given one if it matches, or else a bundled one."""
    bundled = model_file.bundled_identities().get(identity)
    if model is None and bundled is None:
        raise ModelError(f"the file needs model {identity.hex()}, which is not bundled; name its file with --model")
    loaded = load_model(bundled if model is None else model)
    if loaded.identity != identity:
        needed = f"{identity.hex()} ({bundled})" if bundled else identity.hex()
        raise ModelError(f"wrong model: the file needs model {needed}, but this one is {loaded.identity.hex()}")
    return loaded
