"""From a device's name to a device that exists."""

import os
from typing import Any, NamedTuple

from mscn_fast.core.lazy import torch
from mscn_fast.errors import ConfigError


class _Host(NamedTuple):
    type: str = "cpu"


HOST: Any = _Host()  # stands for torch's CPU device, without torch


def decoding_device(name: "str | torch.device | None") -> "torch.device":
    return HOST if name in (None, "", "cpu", HOST) else pick_device(name)


def pick_device(name: "str | torch.device | None") -> "torch.device":
    """The CPU by default; "cuda" is this process's own GPU."""
    try:
        device = torch.device("cpu" if not name or name is HOST else name)
    except RuntimeError:
        device = None
    if device is None or device.type not in ("cpu", "cuda"):
        raise ConfigError(f"the device must be cpu, cuda or cuda:N, not {name!r}")
    if device.type == "cpu":
        return torch.device("cpu")
    if not torch.cuda.is_available():
        raise ConfigError("no CUDA device is available; `mscn backends` says why")
    index = device.index
    if index is None:
        index = int(os.environ.get("LOCAL_RANK") or torch.cuda.current_device())
    if index >= torch.cuda.device_count():
        raise ConfigError(f"there is no CUDA device {index}")
    return torch.device("cuda", index)


def claim_device(name: str | None) -> "torch.device":
    """`pick_device` for a command: the GPU becomes the process's current one, so that no other gets a context."""
    device = pick_device(name)
    if device.type == "cuda":
        torch.cuda.set_device(device)
    return device
