"""Keeps a file's pixels independent of the caller's autocast and tensor-core settings."""

import contextlib
import threading
from collections.abc import Iterator
from typing import Any

import torch

from mscn_fast.codec.forking import watch_this_thread


class _IeeeHold:
    """Torch has these settings only for the whole process, so they stay held until the last thread has left."""

    def __init__(self, *settings: Any) -> None:
        self._settings, self._lock, self._holders = settings, threading.Lock(), 0
        self._callers: dict[int, str] = {}

    def __enter__(self) -> None:
        with self._lock:
            self._holders += 1
            for index, setting in enumerate(self._settings):
                if setting.fp32_precision not in ("ieee", "none"):
                    self._callers[index], setting.fp32_precision = setting.fp32_precision, "ieee"

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._holders -= 1
            while self._callers and not self._holders:
                index, before = self._callers.popitem()
                setting = self._settings[index]
                if setting.fp32_precision == "ieee":  # or else the caller has chosen anew
                    setting.fp32_precision = "none"  # follows the wider setting, if that is where the value came from
                    if setting.fp32_precision != before:
                        setting.fp32_precision = before


_backends: Any = torch.backends
_HOLDS = {
    "cuda": _IeeeHold(_backends.cuda.matmul, _backends.cudnn.conv),
    "cpu": _IeeeHold(_backends.mkldnn.matmul, _backends.mkldnn.conv),
}


@contextlib.contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """No gradients, and plain fp32 on `device` and on the CPU. The device is current meanwhile."""
    watch_this_thread()  # every encoding and decoding by a network passes through here
    with contextlib.ExitStack() as stack:
        stack.enter_context(torch.no_grad())
        for kind in {"cpu", device.type}:
            stack.enter_context(torch.autocast(kind, enabled=False))
            stack.enter_context(_HOLDS[kind])
        if device.type == "cuda":
            stack.enter_context(torch.cuda.device(device))
        yield
