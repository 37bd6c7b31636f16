"""torch.cuda for two GPUs that are not there. It notes each device on which the real one would open a context."""

import contextlib
import threading
import time
import weakref
from collections import Counter
from types import SimpleNamespace

import torch


class Event:
    def __init__(self, **options):
        pass

    def record(self, stream=None):
        pass

    def synchronize(self):
        assert not runtime.capturing, "a wait inside a graph's capture"
        if runtime.is_lost:
            raise RuntimeError("CUDA error: an illegal memory access was encountered")
        runtime.counts["waits"] += 1

    def elapsed_time(self, end):
        """Milliseconds. Each tiling that is timed seems faster than the one before."""
        runtime.timings += 1
        return 200 + 1 / runtime.timings


class Runtime:
    def __init__(self):
        self.capability, self.capturing, self.timings, self.contexts = (8, 0), False, 0, set()
        self.free_bytes, self.counts, self._thread = 1 << 30, Counter(), threading.local()
        self.pinned = weakref.WeakValueDictionary()  # storages
        self.is_lost = False  # the context
        self.passes = []  # the problems that Triton was given
        self.watchers = []  # each is told of every operation of torch: its function, arguments, options and result

    @contextlib.contextmanager
    def device_work(self):
        """Its CPU time is counted apart: a real GPU would spare the host that."""
        is_outermost, self._thread.works = not getattr(self._thread, "works", False), True
        began = time.thread_time()
        try:
            yield
        finally:
            if is_outermost:
                self._thread.works = False
                self.counts["device seconds"] += time.thread_time() - began

    def current(self):
        return getattr(self._thread, "device", 0)

    def index(self, device):
        index = device if device is None or isinstance(device, int) else torch.device(device).index
        return self.current() if index is None else index

    def touch(self, device=None):
        self.contexts.add(self.index(device))

    def set_device(self, device):
        self._thread.device = self.index(device)
        self.touch()

    @contextlib.contextmanager
    def device(self, device):
        before = self.current()
        self.set_device(device)
        try:
            yield
        finally:
            self._thread.device = before

    def stream(self, device=None):
        index = self.index(device)
        return SimpleNamespace(cuda_stream=100 + index, device_index=index, record_event=Event)

    def pin(self, tensor):
        self.touch()
        return tensor if self.is_pinned(tensor) else tensor.clone()

    def is_pinned(self, tensor):
        return any(0 <= tensor.data_ptr() - own.data_ptr() < own.nbytes() for own in list(self.pinned.values()))

    def with_pinning(self, factory):
        def make(*arguments, pin_memory=False, **options):
            made = factory(*arguments, **options)
            if pin_memory:
                self.touch()
                self.pinned[made.data_ptr()] = made.untyped_storage()
            return made

        return make

    def install(self):
        replacements = {
            "_lazy_init": lambda: None,
            "is_available": lambda: True,
            "device_count": lambda: 2,
            "current_device": self.current,
            "set_device": self.set_device,
            "device": self.device,
            "get_device_capability": lambda device=None: self.capability,
            "get_device_name": lambda device=None: "Stub GPU",
            "mem_get_info": lambda device=None: self.touch(device) or (self.free_bytes,) * 2,
            "memory_reserved": lambda device=None: 0,
            "memory_allocated": lambda device=None: 0,
            "current_stream": self.stream,
            "set_stream": lambda stream: self.set_device(stream.device_index),
            "is_current_stream_capturing": lambda: self.capturing,
            "is_bf16_supported": lambda *arguments, **options: True,
            "synchronize": lambda device=None: Event().synchronize(),
            "Event": Event,
        }
        for name, replacement in replacements.items():
            setattr(torch.cuda, name, replacement)
        torch._C._cuda_getCurrentRawStream = lambda index: 100 + (index or 0)
        torch.empty = self.with_pinning(torch.empty)
        torch.Tensor.pin_memory = lambda tensor: self.pin(tensor)


runtime = Runtime()
