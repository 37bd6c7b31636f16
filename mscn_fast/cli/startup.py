"""Importing torch is most of a short command's time."""

import gc
import sys

from mscn_fast.core import lazy


def load_torch() -> None:
    """Its objects live as long as the process, so the collector need not walk them: neither now, nor at the exit."""
    if "torch" in sys.modules or not gc.isenabled():
        return
    gc.disable()
    try:
        lazy.load()
        gc.freeze()
    finally:
        gc.enable()
