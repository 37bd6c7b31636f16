"""COIN++ checkpoints (Dupont et al., 2022), read without running any pickled code."""

import argparse
import math
import pickle
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from mscn_fast import ops
from mscn_fast.core.files import StrPath
from mscn_fast.errors import ModelError, reraised

_OUTPUT_OFFSET = 0.5


def _linear(state: Mapping[str, Tensor], prefix: str) -> nn.Linear:
    outputs, inputs = state[f"{prefix}.weight"].shape
    layer: nn.Linear = nn.utils.skip_init(nn.Linear, inputs, outputs, bias=f"{prefix}.bias" in state)
    return layer


class _LatentMap(nn.Module):
    """A bias, a linear map, or a ReLU network."""

    def __init__(self, state: Mapping[str, Tensor]) -> None:
        super().__init__()
        self.net: nn.Module | None = None
        if "modulation_net.bias" in state:
            self.bias = nn.Parameter(torch.empty_like(state["modulation_net.bias"]))
        elif "modulation_net.net.weight" in state:
            self.net = _linear(state, "modulation_net.net")
        else:
            count = sum(key.startswith("modulation_net.net.") and key.endswith(".weight") for key in state)
            layers = (nn.ReLU() if i % 2 else _linear(state, f"modulation_net.net.{i}") for i in range(2 * count - 1))
            self.net = nn.Sequential(*layers)

    def forward(self, latent: Tensor) -> Tensor:
        return latent + self.bias if self.net is None else self.net(latent)


class CoinSiren(nn.Module):
    """A COIN++ model on the fused operators, with the original's state_dict keys and `modulated_forward`.

    Args:
        state: The original's state_dict.
        args: Its training flags: `w0`, and perhaps `modulate_scale` and `modulate_shift`.

    Raises:
        KeyError, ValueError, RuntimeError: The tensors do not fit the flags.
    """

    def __init__(self, state: Mapping[str, Tensor], args: argparse.Namespace) -> None:
        super().__init__()
        self.args, self.w0 = args, float(args.w0)
        self.modulate_scale = bool(getattr(args, "modulate_scale", False))
        self.modulate_shift = bool(getattr(args, "modulate_shift", True))
        depth = sum(key.startswith("net.") and key.endswith(".linear.weight") for key in state)
        self.net = nn.ModuleList(nn.ModuleDict({"linear": _linear(state, f"net.{i}.linear")}) for i in range(depth))
        self.last_layer = nn.ModuleDict({"linear": _linear(state, "last_layer.linear")})
        self.modulation_net = _LatentMap(state)
        self.load_state_dict(state)
        parameters = list(self.modulation_net.parameters())
        self.latent_dim = parameters[0].shape[-1]
        expected = (self.modulate_scale + self.modulate_shift) * depth * len(state["net.0.linear.weight"])
        if len(parameters[-1]) != expected:
            raise ValueError(f"its flags call for {expected} modulations, but it has {len(parameters[-1])}")

    def modulated_forward(self, x: Tensor, latent: Tensor) -> Tensor:
        """[B, *, C], from coordinates `x` [B, *, D] and a `latent` [B, K]."""
        layers: list[Any] = [block["linear"] for block in (*self.net, self.last_layer)]
        weights = [layer.weight for layer in layers]
        biases = [layer.weight.new_zeros(layer.out_features) if layer.bias is None else layer.bias for layer in layers]
        # Layer by layer, the scales before the shifts.
        modulations = self.modulation_net(latent).reshape(len(x), -1, len(self.net), layers[0].out_features)
        scales = 1 + modulations[:, 0] if self.modulate_scale else None
        shifts = modulations[:, -1] if self.modulate_shift else torch.zeros_like(modulations[:, 0])
        coords = x.reshape(len(x), math.prod(x.shape[1:-1]), x.shape[-1])
        outputs = ops.siren(coords, weights, biases, shifts, self.w0, scales=scales)
        return outputs.reshape(*x.shape[:-1], outputs.shape[-1]) + _OUTPUT_OFFSET

    forward = modulated_forward


def load_coinpp(path: StrPath) -> CoinSiren:
    """Reads a COIN++ checkpoint, without running any pickled code.

    Args:
        path: A file that holds `{"args": Namespace, "state_dict": ...}`.

    Raises:
        ModelError: The file is damaged, is no such checkpoint, or names any other class.
    """
    try:
        with torch.serialization.safe_globals([argparse.Namespace]):
            content: Any = torch.load(path, map_location="cpu", weights_only=True)
    except (pickle.UnpicklingError, RuntimeError, EOFError, KeyError, IndexError) as error:
        raise ModelError(
            f"{path} is damaged, or holds more than tensors and a Namespace; nothing in it was run"
        ) from error
    faults = KeyError, IndexError, AttributeError, TypeError, ValueError, RuntimeError
    with reraised(ModelError, f"{path} is no COIN++ checkpoint", *faults):
        args = content["args"]
        return CoinSiren(content["state_dict"], argparse.Namespace(**args) if isinstance(args, dict) else args)
