"""Puts the stub libcuda under Triton, whose compiler, timer and native launcher then run as they do on a GPU."""

import contextlib
import ctypes
import os
import subprocess
from pathlib import Path

import triton

_WATCHER = ctypes.CFUNCTYPE(None, ctypes.c_char_p, ctypes.c_uint, ctypes.c_void_p, ctypes.POINTER(ctypes.c_void_p))


class StubDriver:
    def __init__(self, folder):
        library = Path(folder) / "libcuda.so.1"
        if not library.exists():
            source = Path(__file__).parents[2] / "native/stub_libcuda.c"
            headers = Path(triton.__file__).parent / "backends/nvidia/include"
            flags = ["-shared", "-fPIC", "-Wl,-soname,libcuda.so.1", f"-I{headers}"]
            subprocess.run(["gcc", *flags, source, "-o", library], check=True)
            library.with_suffix("").symlink_to(library)  # the name that Triton 3.5 links against
        os.environ["TRITON_LIBCUDA_PATH"] = str(folder)
        self.library = ctypes.CDLL(str(library), ctypes.RTLD_GLOBAL)

    @property
    def launches(self):
        return ctypes.c_long.in_dll(self.library, "stub_launches").value

    def set_shared_bytes(self, count):
        ctypes.c_int.in_dll(self.library, "stub_shared_bytes").value = count

    @contextlib.contextmanager
    def watching(self, watcher):
        """Calls watcher(kernel's name, programs, stream, pointers to the parameters) at each launch."""
        callback = _WATCHER(lambda name, *rest: watcher(name.decode(), *rest))
        slot = ctypes.c_void_p.in_dll(self.library, "stub_watcher")
        slot.value = ctypes.cast(callback, ctypes.c_void_p).value
        try:
            yield
        finally:
            slot.value = None

    @contextlib.contextmanager
    def kernel_names(self):
        names = []
        with self.watching(lambda name, *rest: names.append(name)):
            yield names
