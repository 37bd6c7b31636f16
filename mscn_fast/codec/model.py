"""A trained model: the learner, its coding tables and its filter, in one safetensors file."""

import functools
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import msgspec
import safetensors.torch
import torch
from torch import Tensor

from mscn_fast.bounded.prior import Prior
from mscn_fast.codec.adaptation import codes_of
from mscn_fast.codec.codes import Codes
from mscn_fast.codec.filter import BorderFilter
from mscn_fast.codec.for_decoding import Decoder, from_arrays
from mscn_fast.codec.forking import watch_this_thread
from mscn_fast.codec.formats import model_file
from mscn_fast.codec.patch_network import can_serve
from mscn_fast.codec.precision import full_precision
from mscn_fast.codec.quantisers import Coder
from mscn_fast.codec.quantisers.context import ContextCoder
from mscn_fast.codec.quantisers.uniform import UniformCoder
from mscn_fast.codec.space import CodeSpace
from mscn_fast.config import Config
from mscn_fast.core.files import StrPath, write_bytes
from mscn_fast.errors import ConfigError, InputError, ModelError, reraised
from mscn_fast.meta.learner import Adapted, Learner
from mscn_fast.signals import modality_for
from mscn_fast.signals.elements import signals_in


def _arrays(tensors: Mapping[str, Tensor]) -> dict[str, Any]:
    return {name: tensor.contiguous().numpy() for name, tensor in tensors.items()}


class Model:
    """A trained network with its coding tables. Get one from `load_model` or `train`. Threads may share it.

    Args:
        config: The configuration that it was trained with.
        tensors: Those of a model file, by name; docs/formats.md lists them.
        config_text: The configuration as it is hashed; by default `config` as JSON.
        device: Where it computes; by default the CPU.
        version: The format version that its file states. A model writes only what that version's readers know.

    Raises:
        ValueError, KeyError, RuntimeError: The tensors do not fit the configuration.
    """

    def __init__(
        self,
        config: Config,
        tensors: Mapping[str, Tensor],
        config_text: str = "",
        device: torch.device | None = None,
        version: int = model_file.VERSION,
    ) -> None:
        self.config, self.device = config, device or torch.device("cpu")
        self.tensors = {name: tensor.detach().cpu().contiguous() for name, tensor in tensors.items()}
        self.config_text = config_text or msgspec.json.encode(config).decode()
        self.digest = model_file.digest_of(self.config_text, _arrays(self.tensors))
        self.version = version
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
        self.space = CodeSpace(self.learner, self._part("basis"))
        self.coders: dict[str, Coder] = {
            "uniform": UniformCoder(config, self.space, self._part("uniform"), self.device)
        }
        if config.coding.quantiser == "context":
            self.coders["context"] = ContextCoder(
                config, self.space, self._part("context"), self.device, self.version > 1
            )
        self.filter = None
        if self._part("filter"):
            self.filter = BorderFilter(config).float()
            self.filter.load_state_dict(self._part("filter"))
            self.filter.to(self.device).requires_grad_(False)
        self.prior = Prior(_arrays(self._part("bounded"))) if self._part("bounded") else None
        self._copies = {self.device: self}

    def _part(self, name: str) -> dict[str, Tensor]:
        return model_file.part_of(self.tensors, name)

    def _outputs(self, codes: Codes, coords: Tensor | None = None) -> Tensor:
        return self.learner.outputs(self.space.unpack(codes), self.patch_coords if coords is None else coords)

    @functools.cached_property
    def decoder(self) -> Decoder:
        """What the library's own decoding needs of it."""
        if self.device.type == "cpu" and can_serve(self.config):
            return from_arrays(self.config, self.identity, _arrays(self.tensors))
        facts = self.config, self.identity, self.modality, self.device, torch.empty(0, device=self.device)
        fused, working = self.filter and self.filter.fused, functools.partial(full_precision, self.device)
        return Decoder(*facts, self.coders, self.space.size, self.space.slots, self._outputs, fused, working)

    @functools.cached_property
    def patch_coords(self) -> Tensor:
        """Those of a patch model's pixels, on its device."""
        with torch.inference_mode(False):
            return self.modality.coordinates(self.config.signal.patch_grid, {}).to(self.device)

    def on(self, device: torch.device) -> "Model":
        """The same model on this `device`. The copy is made once."""
        if device not in self._copies:
            self._copies[device] = Model(self.config, self.tensors, self.config_text, device, self.version)
            self._copies[device]._copies = self._copies
        return self._copies[device]

    def adapt(self, signals: Any) -> Tensor:
        """The unquantised codes of signals, from the inner loop.

        Args:
            signals: What `train` takes: a file or a folder, a `Dataset`, a list or a generator of what `encode` takes,
                or an array with the signals on its first axis.

        Returns:
            [items, K] in float32, on the model's device. A file with several items gives a row for each. A patch model
            gives [items, *patches along each axis, K], with zeros beyond the ends of a smaller signal. Where signals
            have gates of their own, K counts all slots, and those that a signal shut hold zero.

        Raises:
            InputError: There is no signal, one does not suit the model, or pictures for a patch model differ in size.
        """
        with full_precision(self.device):
            codes = codes_of(self.space, self.modality, signals_in(signals, self.modality))
            if self.space.has_patterns:
                return self.space.unpack(codes).code.unflatten(0, codes.numbers.shape[:-1])
        return codes.numbers

    def render(self, codes: Tensor, coords: Tensor) -> Tensor:
        """The network's outputs for codes, differentiable by both arguments.

        Args:
            codes: [..., K], as `adapt` gives them.
            coords: [N, D], or [..., N, D] for each code. `model.modality.coordinates(grid, side)` gives those of
                a grid, which for a patch model is one patch. A model with `network.block` interpolates between pixels.

        Returns:
            [..., N, C] in unit values: 0 and 1 are the ends of `config.signal.value_range`. Nothing is clamped.

        Raises:
            InputError: A shape does not suit the model.
        """
        size, inputs = self.space.slots if self.space.has_patterns else self.space.size, self.modality.inputs
        if codes.shape[-1:] != (size,):
            raise InputError(f"the model's codes have {size} numbers, not shape {list(codes.shape)}")
        if coords.ndim < 2 or coords.shape[-1] != inputs or coords.shape[:-2] not in ((), codes.shape[:-1]):
            raise InputError(f"coords must be [N, {inputs}], or that for each code, not {list(coords.shape)}")
        watch_this_thread()
        flat = codes.reshape(-1, size).to(self.device, torch.float32)
        coords = coords.to(self.device, torch.float32)
        adapted = Adapted(flat, (flat != 0).float()) if self.space.has_patterns else self.space.unpack(Codes(flat))
        with torch.autocast(self.device.type, enabled=False):
            points = coords.flatten(0, -3) if coords.ndim > 2 else coords
            outputs = self.learner.outputs(adapted, points)
            outputs = outputs if self.learner.blocks is None else self.learner.blocks.sampled(outputs, points)
        return outputs.reshape(*codes.shape[:-1], *outputs.shape[1:])

    def predict(self, codes: Tensor, coords: Any) -> Tensor:
        """As `render`, in the data's own units: the values in float64, and for `Samples` the coordinates too.

        Args:
            codes: [..., K], as `adapt` gives them.
            coords: An array or a tensor [N, D], or [..., N, D] for each code; [N] will do for one axis.

        Raises:
            InputError: A shape does not suit the model.
        """
        places, (low, high) = torch.as_tensor(coords), self.config.signal.value_range or (0.0, 1.0)
        places = places[:, None] if places.ndim == 1 else places
        return low + (high - low) * self.render(codes, self.modality.network_coordinates(places)).double()

    def open_gates(self, codes: Tensor | None = None) -> dict[str, Tensor]:
        """Booleans for what a signal may change. `plot_gates` draws them.

        Args:
            codes: [..., K] from `adapt`. Only a model whose signals choose gates of their own needs them.

        Returns:
            `units` [layers, width]. A model that adapts weights gives `weights 0`, `biases 0` and so on, in their
            own shapes. Gates that signals chose have the codes' leading axes too.

        Raises:
            InputError: The codes are needed, and are missing or of another size.
        """
        if not self.space.has_patterns:
            gate = self.learner.slot_gates()
            return self.learner.form.by_layer((torch.ones(self.learner.slots) if gate is None else gate.cpu()) > 0)
        if codes is None or codes.shape[-1:] != (self.space.slots,):
            raise InputError("each signal chooses its own gates in this model, so give their codes from adapt")
        return self.learner.form.by_layer(codes.cpu() != 0)

    def save(self, path: StrPath, *, force: bool = False) -> None:
        """Writes the model to `path`. Raises FileExistsError if that exists, unless `force` is on."""
        description = {
            "version": self.version,
            "config": self.config_text,
            "digest": self.digest,
            "open_gates": self.learner.open_gates(),
        }
        tensors = {name: tensor.clone() for name, tensor in self.tensors.items()}
        write_bytes(path, safetensors.torch.save(tensors, {model_file.KEY: json.dumps(description)}), force=force)


ModelLike = Model | StrPath | None


@functools.lru_cache(maxsize=8)
def _load(path: Path, stamp: tuple[int, ...]) -> Model:
    description, arrays = model_file.read(path)
    faults = KeyError, IndexError, TypeError, ValueError, RuntimeError
    with (
        reraised(ModelError, f"{path} cannot be used", ConfigError),
        reraised(ModelError, f"the model {path} is damaged", *faults, spared=ConfigError),
        torch.inference_mode(False),
    ):
        tensors = {name: torch.from_numpy(array.copy()) for name, array in arrays.items()}
        return Model(description.config, tensors, description.config_text, version=description.version)


def load_model(model: ModelLike = None) -> Model:
    """Loads a model. Loaded files are cached.

    Args:
        model: A path or a bundled name; by default the bundled photo model. A `Model` is returned as it is.

    Raises:
        ModelError: The file is missing, damaged, or from a later version.
    """
    if isinstance(model, Model):
        return model
    return _load(*model_file.stamped(model_file.DEFAULT_MODEL if model is None else model))
