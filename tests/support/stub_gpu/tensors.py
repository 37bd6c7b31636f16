"""Tensors that say that they are on a GPU, and refuse what a real one refuses. Their numbers live on the CPU."""

import ctypes
import subprocess
import warnings
from pathlib import Path

import torch
from torch.utils._pytree import tree_leaves, tree_map

from stub_gpu.runtime import runtime

aten = torch.ops.aten
_MAY_MIX = {aten.copy_, aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}
_WAIT = {aten._local_scalar_dense, aten.nonzero, aten.equal}


class OnGpu(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, inner, device):
        runtime.touch(device)
        layout = {"strides": inner.stride(), "storage_offset": inner.storage_offset(), "dtype": inner.dtype}
        device = torch.device("cuda", runtime.index(device))
        self = torch.Tensor._make_wrapper_subclass(cls, inner.shape, **layout, device=device)
        self.inner = inner
        return self

    def __repr__(self):
        return f"OnGpu({self.inner}, {self.device})"

    def __deepcopy__(self, memo):
        return self.detach().clone().requires_grad_(self.requires_grad)

    def data_ptr(self):
        return self.inner.data_ptr()

    def tolist(self):
        return self.cpu().tolist()

    def new_tensor(self, data):
        return torch.tensor(data, dtype=self.dtype).to(self.device)

    @classmethod
    def __torch_dispatch__(cls, function, types, arguments=(), options=None):
        with runtime.device_work():
            return cls._dispatch(function, arguments, dict(options or {}))

    @classmethod
    def _dispatch(cls, function, arguments, options):
        kind = function.overloadpacket
        tensors = [x for x in tree_leaves((arguments, options)) if isinstance(x, torch.Tensor)]
        devices = {x.device for x in tensors if x.ndim or isinstance(x, cls)}
        if len(devices) > 1 and not (kind in _MAY_MIX and (kind is aten.copy_ or isinstance(arguments[0], cls))):
            raise RuntimeError(f"{function} was given tensors on {devices}")
        device = options.get("device") or next(x.device for x in tensors if isinstance(x, cls))
        assert not (runtime.capturing and (kind in _WAIT or device.type == "cpu")), "a wait inside a graph's capture"
        target = arguments[0].device if kind is aten.copy_ else device
        if kind in (aten.copy_, aten._to_copy) and len(devices | {target}) > 1:
            is_queued = options.get("non_blocking") or any(arguments[2:])
            runtime.counts.update(transfers=1, waits=not is_queued, bytes=arguments[0].nbytes)
        runtime.counts["waits"] += kind in _WAIT
        if options.pop("pin_memory", False):
            runtime.touch()
        if "device" in options:
            options["device"] = torch.device("cpu")
        given = {id(x.inner if isinstance(x, cls) else x): x for x in tensors}
        arguments, options = tree_map(lambda x: x.inner if isinstance(x, cls) else x, (arguments, options))
        result = function(*arguments, **options)
        for watcher in runtime.watchers:
            watcher(function, arguments, options, result)

        def wrap(x):
            if not isinstance(x, torch.Tensor):
                return x
            if function._schema.is_mutable and id(x) in given:
                outer = given[id(x)]
                if outer.shape != x.shape or outer.stride() != x.stride():
                    with (
                        torch.utils._mode_utils.no_dispatch(),
                        torch._C._SetExcludeDispatchKeyGuard(torch._C.DispatchKey.CUDA, True),
                    ):
                        torch.Tensor.as_strided_(outer, x.shape, x.stride(), x.storage_offset())
                return outer
            return x if device.type == "cpu" else cls(x, device)

        return tree_map(wrap, result)


_library = torch.library.Library("aten", "IMPL")


def _install_device_guard(folder):
    library, home = Path(folder) / "device_guard.so", Path(torch.__file__).parent
    if not library.exists():
        source = Path(__file__).parents[2] / "native/stub_device_guard.cpp"
        flags = ["-std=c++20", "-shared", "-fPIC", f"-I{home}/include", f"-L{home}/lib", "-lc10", "-ltorch_cpu"]
        subprocess.run(["g++", source, *flags, "-o", library], check=True)
    ctypes.CDLL(str(library))


def _made_on_cpu(factory):
    def make(*arguments, device=None, **options):
        if device is None or torch.device(device).type != "cuda":
            return factory(*arguments, device=device, **options)
        return factory(*arguments, **options).to(device)

    return make


def install(folder):
    """Most factories, and a copy from the CPU, start from `empty` or `empty_strided`."""
    _install_device_guard(folder)
    for name in ("tensor", "arange", "eye", "linspace"):
        setattr(torch, name, _made_on_cpu(getattr(torch, name)))
    torch.autograd.set_multithreading_enabled(False)
    torch.__future__.set_overwrite_module_params_on_conversion(True)

    def empty(size, dtype=None, device=None, memory_format=None, **rest):
        return OnGpu(torch.empty(size, dtype=dtype, memory_format=memory_format), device)

    def empty_strided(size, stride, dtype=None, device=None, **rest):
        return OnGpu(torch.empty_strided(size, stride, dtype=dtype), device)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a CUDA build of torch has kernels of its own for these
        _library.impl("empty.memory_format", empty, "CUDA")
        _library.impl("empty_strided", empty_strided, "CUDA")
