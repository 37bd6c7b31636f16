"""Calls of single operators on the stub GPU."""

import ctypes
import importlib
import os
import pkgutil
import re
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
import triton
import triton.language as tl
from problems import (
    Shape,
    assert_jet_matches_autograd,
    assert_matches_reference,
    call,
    derivatives,
    make_inputs,
    relative_error,
)
from tiny import thumbnails, tiny
from torch.utils._pytree import tree_leaves

import mscn_fast as mf
from mscn_fast import kernels
from mscn_fast.core.activations import FUNCTIONS, Activation
from mscn_fast.core.operands import SHIFTS, WEIGHTS, Operands, Request
from mscn_fast.kernels import plan, schedule, tuning
from mscn_fast.kernels.problem import Problem
from mscn_fast.meta.learner import Learner
from mscn_fast.meta.methods.descent import adapt
from mscn_fast.nn import Network
from mscn_fast.ops.network.jacobians import normal_equations
from mscn_fast.signals import Signal, modality_for
from stub_gpu.machine import start
from stub_gpu.runtime import runtime

SMALL = Shape(2, 70, 2, 16, 2, 3)


def on_gpu(operator, shape=SMALL):
    return [x.cuda() for x in make_inputs(operator, shape)]


def status(name):
    return next(status for status in mf.ops.backend_statuses() if status.name == name)


def every_kernel(arch):
    """Values and two derivatives by everything. sm_80 also stands for the GPUs with 99 KB of shared memory."""
    driver, runtime.capability = start(), divmod(int(arch), 10)
    driver.set_shared_bytes((99 if arch == "80" else 227) << 10)
    cases = [("siren_mse", Shape(2, 70, 2, 40, 3, 3), "bf16"), ("siren_mse", Shape(2, 70, 20, 130, 2, 3), "bf16")]
    if arch == "80":
        cases += [
            ("siren", Shape(2, 70, 17, 100, 2, 19, True, True, True), "tf32"),
            ("siren_mse_grad", Shape(2, 70, 2, 130, 2, 3), "fp32"),
            ("gated_siren_layer", Shape(2, 70, 3, 256, 1, 1, scaled=True), "fp16"),
            ("gated_siren_layer", Shape(2, 70, 64, 64, 1, 1), "fp32"),
        ]
    with driver.kernel_names() as names:
        for operator, shape, precision in cases:
            assert_matches_reference(operator, shape, "triton", precision, "cuda")
        shape, each = Shape(2, 70, 2, 40, 2, 3 if arch == "80" else 1), ["tanh", ("softplus", 2.0)]
        assert_jet_matches_autograd(shape, "triton", "fp32" if arch == "80" else "bf16", "cuda", activation=each)
        width = 100 if arch == "80" else 40
        weights = [torch.rand(shape).cuda() for shape in ((width, 3), (width, width), (1, width))]
        coords, mix, shifts, wanted = (torch.rand(x).cuda() for x in ((2, 70, 3), (2, 70, 1), (2, 2, width), (2, 35)))
        normal_equations(coords, mix, weights, shifts[0], shifts, 1.0, torch.arange(37).cuda(), wanted, "triton")
    modules = [importlib.import_module(f"{kernels.__name__}.{x.name}") for x in pkgutil.iter_modules(kernels.__path__)]
    assert set(names) == {name for module in modules for name in vars(module) if name.endswith("_kernel")}
    for kernel in kernels.sums.weight_products_kernel.device_caches[0][0].values():
        # Blackwell gets two products into one sum wrong where they share a loop.
        assert kernel.asm["ttir"].count("tt.dot") == kernel.asm["ttir"].count("scf.for")
    if arch == "90":
        for kernel in (getattr(kernels.network, f"{name}_kernel") for name in ("forward", "gradient", "curvature")):
            assert all("wgmma.mma_async" in x.asm["ptx"] for x in kernel.device_caches[0][0].values())


def every_activation_compiles():
    start()
    assert_matches_reference(
        "siren", SMALL._replace(depth=len(FUNCTIONS)), "triton", "fp32", "cuda", activation=list(FUNCTIONS)
    )


def little_shared_memory():
    driver = start()
    driver.set_shared_bytes(24 << 10)
    with driver.kernel_names() as names:
        call("siren", on_gpu("siren", Shape(2, 70, 2, 128, 2, 3)), backend="triton", precision="bf16")
    assert "layer_up_kernel" in names


def a_tiling_that_does_not_fit():
    """The default needs 96 KB. Each new size meets it again, and Triton raises only the first time."""
    driver, os.environ["MSCN_AUTOTUNE"] = start(), "1"
    driver.set_shared_bytes(64 << 10)
    refused, plan_for = [], tuning.plan_for

    def noting(problem, tiling, device):
        try:
            return plan_for(problem, tiling, device)
        except triton.OutOfResources:
            refused.append(problem.points)
            raise

    tuning.plan_for = noting
    for points in (90, 5000):
        with driver.kernel_names() as names:
            call("siren_mse_grad", on_gpu("siren_mse_grad", Shape(2, points, 2, 128, 3, 3)), precision="bf16")
        assert "gradient_kernel" in names
    assert refused == [90, 5000] and status("triton").available


def sabotage_the_default_tiling(harm):
    plan_for, runs = tuning.plan_for, []

    def sabotaged(problem, tiling, device):
        run = plan_for(problem, tiling, device)

        def noted(tensors):
            runs.append((tiling == problem.tilings()[0], problem.signals * problem.points // tiling.tile))
            run(tensors)
            if runs[-1][0]:
                harm(tensors[-1])

        return noted

    tuning.plan_for = sabotaged
    return runs


def checked_before_timed():
    """Each tiling first runs with many programs for each multiprocessor, and a wrong one never gets the user's data."""
    start()
    os.environ["MSCN_AUTOTUNE"] = "1"
    runs = sabotage_the_default_tiling(lambda output: output.mul_(1.01))
    with pytest.warns(mf.MscnWarning, match="is left out.*off by"):
        result = call("siren", on_gpu("siren"))
    assert relative_error(result, call("siren", make_inputs("siren", SMALL))) < 1e-5 and status("triton").available
    assert all(programs >= 32 for is_default, programs in runs if is_default)
    others = [programs for is_default, programs in runs if not is_default]
    assert others[0] >= 32 > others[-1]


def a_kernel_that_ends_the_context(process):
    start()

    def crash(output):
        runtime.is_lost = True
        torch.cuda.synchronize()

    runs = sabotage_the_default_tiling(crash)
    if process == "first":
        with pytest.raises(mf.BackendError, match="Start the program again"):
            call("siren", on_gpu("siren"))
    else:
        with pytest.warns(mf.MscnWarning, match="ended the CUDA context of an earlier process"):
            call("siren", on_gpu("siren"))
        assert runs and not any(is_default for is_default, _ in runs)


@triton.jit
def _converting_product(left, right, result, steps):
    """The left factor passes through the registers, in a pipelined loop."""
    rows, inner, total = tl.arange(0, 128), tl.arange(0, 64), tl.zeros((128, 128), tl.float32)
    for step in range(steps):
        x = tl.load(left + step * 8192 + rows[:, None] * 64 + inner[None, :]).to(tl.bfloat16)
        total = tl.dot(x, tl.load(right + step * 8192 + rows[None, :] * 64 + inner[:, None]), total)
    tl.store(result + rows[:, None] * 128 + rows[None, :], total)


def a_product_that_ptxas_gets_wrong_is_refused():
    """ptxas 12.8 overwrites this kernel's registers while `wgmma` reads them. `every_kernel` has ours accepted."""
    start()
    runtime.capability, kinds = (9, 0), {"left": torch.int8, "right": torch.bfloat16, "result": torch.float32}
    arguments = {name: plan.Buffer(0, (1,), kind) for name, kind in kinds.items()} | {"steps": 5}

    def planned(stages):
        launch = plan.Launch(_converting_product, 1, 4, stages, arguments)
        return plan.make_plan(plan.Schedule([(0, 0, [launch])], 0), torch.device("cuda", 0))

    assert planned(stages=1)
    with pytest.raises(mf.BackendError, match="ptxas may assemble wrongly"):
        planned(stages=3)


def parameters_reach_the_driver():
    """Each launch of each chunk gets the addresses and numbers that its schedule names, in order."""
    driver, schedule.CHUNK_BYTES = start(computes=False), 60_000
    coords, targets, *layers, shifts = on_gpu("siren_mse", SMALL._replace(points=300))
    values = Operands(coords, shifts, None, layers[2], layers[5], targets, None, layers[:2], layers[3:5]).flat()
    each = Activation("gaussian", 3.0), Activation("softplus", 5.0)
    problem = Problem.of(
        Request(1, (SHIFTS, WEIGHTS, WEIGHTS + 1), 30.0, "fp32", "triton", False, activations=each),
        [(x is not None and x.shape) or None for x in values],
        (),
    )
    tensors = [x for x in values if x is not None] + [torch.empty_like(x) for x in (shifts, *layers[:2])]
    made = schedule.make_schedule(problem, problem.tilings()[0], 108)
    assert len({chunk[0] for chunk in made.chunks}) > 1 and len({chunk[1] for chunk in made.chunks}) > 1
    expected, seen, workspaces = [], [], set()
    for signal, point, launches in made.chunks:
        start_of = {plan.ChunkStart.SIGNAL: signal, plan.ChunkStart.POINT: point}
        for launch in launches:
            named = zip(launch.kernel.arg_names, launch.mapped(lambda x, at=start_of: at.get(x, x)), strict=True)
            leaves = tree_leaves([value for name, value in named if not name.isupper()])
            expected.append((launch, [x for x in leaves if x is not None]))
    widths = [
        re.findall(r"\.param \.[a-z](\d+)", launch.compile().asm["ptx"].split(".entry")[1].split(")")[0])
        for launch, _ in expected
    ]

    def watch(name, programs, stream, parameters):
        kinds = {plan.Buffer: ctypes.c_uint64, int: ctypes.c_int32, float: ctypes.c_float}
        wanted = expected[len(seen)][1]
        seen.append(
            (name, programs, stream, [kinds[type(x)].from_address(parameters[i]).value for i, x in enumerate(wanted)])
        )

    with driver.watching(watch):
        plan.make_plan(made, coords.device)(tensors)
    for (launch, wanted), bits, (name, programs, stream, given) in zip(expected, widths, seen, strict=True):
        assert (name, programs, stream) == (launch.kernel.__name__, launch.programs, 100)
        assert bits[: len(wanted)] == ["64" if isinstance(x, plan.Buffer) else "32" for x in wanted]
        for x, value in zip(wanted, given, strict=True):
            if not isinstance(x, plan.Buffer):
                assert value == pytest.approx(x)
            elif x.source == plan.WORKSPACE:
                workspaces.add(value - x.offset)
                assert x.offset % 16 == 0 and x.offset + x.nbytes <= made.workspace_bytes
            else:
                assert value == tensors[x.source].data_ptr()
    assert len(workspaces) == 1


def tuning_in_threads(expectation):
    """Four threads meet in a shape's first call. One of them tunes, unless an earlier process did."""
    driver, gate, tensors = start(), threading.Barrier(4), on_gpu("siren")
    os.environ["MSCN_AUTOTUNE"] = "1"
    timed, timer = [], triton.testing.do_bench
    triton.testing.do_bench = lambda *arguments, **options: timed.append(1) or timer(*arguments, **options)
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda _: (gate.wait(), call("siren", tensors))[1], range(4)))
    assert len(timed) == {"tunes": 2, "remembers": 0}[expectation]
    assert max(relative_error(x, call("siren", make_inputs("siren", SMALL))) for x in results) < 1e-5

    def programs():
        counts = {}
        with driver.watching(lambda name, count, *rest: counts.update({name: count})):
            call("siren", tensors)
        return counts["forward_kernel"]

    assert programs() == 2 * 3  # the tiling that seemed the faster: 32 rows
    torch.use_deterministic_algorithms(True)
    torch.utils.deterministic.fill_uninitialized_memory = False
    assert programs() == 2 * 2 and len(timed) <= 2  # the default: 64


def broken_kernels(fault):
    """One pass gives rubbish, or does not compile. The passes before it have already run fused."""
    start()
    plan_for, (kind, order) = tuning.plan_for, fault.split("-")

    def sabotaged(problem, *rest):
        if problem.order != int(order):
            return plan_for(problem, *rest)
        if kind == "raises":
            raise RuntimeError("ptxas fatal")
        run = plan_for(problem, *rest)
        return lambda tensors: (run(tensors), tensors[-1].mul_(1.01))

    tuning.plan_for = sabotaged
    with pytest.raises(RuntimeError, match="ptxas fatal" if kind == "raises" else "first-use check"):
        derivatives("siren_mse", on_gpu("siren_mse"), backend="triton")
    state = torch.get_rng_state()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for shape in (SMALL, SMALL, SMALL._replace(points=9)):
            assert_matches_reference("siren_mse", shape, "auto", "fp32", "cuda")
    assert [warning.category for warning in caught] == [mf.MscnWarning]
    assert not status("triton").available and torch.equal(state, torch.get_rng_state())


def kernels_that_do_nothing():
    start(computes=False)
    with pytest.warns(mf.MscnWarning, match="first-use check"):
        assert_matches_reference("siren_mse", SMALL, "auto", "fp32", "cuda")


def graph_capture():
    """Nothing waits for the device after a warm-up, nor without one."""
    driver, os.environ["MSCN_AUTOTUNE"] = start(), "1"
    learner = Learner(tiny(network={"depth": 2}), 2, 3).cuda().eval().requires_grad_(False)
    objective = learner.objective(modality_for(tiny().signal).fitting_task(Signal(thumbnails())).to(learner.device))
    codes, launches = [], []
    for runtime.capturing in (True, False, True):
        before = driver.launches
        codes.append(adapt(learner, objective, 3).code)
        launches.append(driver.launches - before)
    runtime.capturing = False
    assert launches[0] == 0 and launches[2] == 3 * 3
    assert max(relative_error(code, codes[1]) for code in codes) < 1e-5


def shut_layers_stay_in_one_kernel():
    driver = start()
    coords, targets, *layers, shifts = on_gpu("siren_mse", Shape(4, 70, 2, 64, 6, 3))
    shifts[:, :3] = 0
    whole, upper = (Network(layers[:7], layers[7:], shifts, 30.0, first, "triton", "bf16") for first in (0, 3))
    assert relative_error(upper.mse_grad(coords, targets)[:, 3:], whole.mse_grad(coords, targets)[:, 3:]) < 1e-4
    with driver.kernel_names() as names:
        upper.mse_grad(coords, targets)
    assert names.count("gradient_kernel") == 1 and len(names) <= 5 and not any("layer" in name for name in names)


def old_triton():
    driver, triton.__version__ = start(), "3.4.0"
    with pytest.raises(mf.BackendError, match=r"Triton 3\.4\.0 is too old; the kernels need 3\.5"):
        call("siren", on_gpu("siren"), backend="triton")
    assert_matches_reference("siren", SMALL, "auto", "fp32", "cuda")
    assert driver.launches == 0 and "3.4.0" in status("triton").detail
