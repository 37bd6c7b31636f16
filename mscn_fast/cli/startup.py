"""Imports are most of a short command's time."""

import contextlib
import gc
import importlib
import os
import sys
from collections.abc import Iterator

from mscn_fast.core import lazy


@contextlib.contextmanager
def _for_good() -> Iterator[None]:
    """Its objects live as long as the process, so the collector need not walk them: neither now, nor at the exit."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
        gc.freeze()
    finally:
        if was_enabled:
            gc.enable()


def load_torch() -> None:
    if not lazy.is_loaded():
        with _for_good():
            lazy.load()


def load_decoder() -> None:
    if "numpy" not in sys.modules:
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its idle threads would spin on the decoder's cores
        with _for_good():
            importlib.import_module("mscn_fast.codec.decoder.files")
