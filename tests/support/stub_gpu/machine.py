"""The stub driver and the stub tensors together, in a process of their own."""

import importlib.machinery
import os
import sys
import types

import torch
import triton

from mscn_fast import _coding
from mscn_fast.core.operands import Request
from mscn_fast.kernels import jacobian, tuning
from mscn_fast.ops.coding import placement
from mscn_fast.ops.network import formulas, jacobian_formulas, passes
from stub_gpu import tensors
from stub_gpu.driver import StubDriver
from stub_gpu.runtime import runtime


def _cuda_module():
    """The CPU twins in the CUDA module's place. tests/ops/test_cuda_source.py runs the kernels' own source."""
    module = types.ModuleType("mscn_fast._cuda")
    module.__spec__, module.calls = importlib.machinery.ModuleSpec(module.__name__, None), []

    def twin(name):
        def call(*arguments):
            *arguments, (index, stream) = arguments
            assert (index, stream) == (runtime.current(), 100 + index)

            def on_host(x):
                if isinstance(x, dict):
                    return {key: on_host(table) for key, table in x.items()}
                assert not hasattr(x, "shape") or x.device == torch.device("cuda", index)
                return x.inner.numpy() if isinstance(x, torch.Tensor) else x

            module.calls.append(name)
            with runtime.device_work():
                return getattr(_coding, name)(*map(on_host, arguments), (1, 512))

        return call

    vars(module).update({name: twin(name) for name in dir(_coding) if not name.startswith("_")})
    module.probe = runtime.touch
    return module


def _with_results(plan_for):
    """The stub runs no kernel, so after the real launches plain PyTorch fills the outputs."""

    def make(problem, tiling, device):
        plan, gradients = plan_for(problem, tiling, device), problem.gradients.flat()
        wanted = tuple(slot for slot, buffer in enumerate(gradients) if buffer)
        request = Request(problem.order, wanted, problem.omega0, problem.precision, "triton", False)
        request = request._replace(activations=problem.activations, is_jet=problem.is_jet)

        def run(given):
            plan(given)
            runtime.passes.append(problem)
            with torch.no_grad(), runtime.device_work():
                groups = problem.values, problem.directions
                inputs = ([buffer and given[buffer.source].inner for buffer in group.flat()] for group in groups)
                results = formulas.evaluate(request, *inputs)
                for output, result in zip(given[-len(results) :], results, strict=True):
                    output.inner.zero_() if result is None else output.inner.copy_(result)

        return run

    return make


def _with_products(launch):
    return lambda *problem: launch(*problem).copy_(jacobian_formulas.normal_equations(*problem))


def start(computes=True):
    """With `computes`, calls give right results. Without it they leave their outputs as they found them."""
    folder = os.environ["STUB_GPU_FOLDER"]
    driver, os.environ[placement.VARIABLE] = StubDriver(folder), "1"  # the tests' pictures are small
    runtime.install()
    tensors.install(folder)
    passes.PLAIN_TYPES.add(tensors.OnGpu)
    sys.modules["mscn_fast._cuda"] = _cuda_module()
    triton.runtime.driver.active.get_empty_cache_for_benchmark = lambda: torch.empty(1)
    if computes:
        tuning.plan_for = _with_results(tuning.plan_for)
        jacobian.normal_equations = _with_products(jacobian.normal_equations)
    return driver
