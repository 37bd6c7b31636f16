"""The engine builds that this process cannot load, through the same checks as those that it can."""

import struct
import subprocess

import jacobian_problems
import numpy as np
import pytest
import torch
from problems import (
    JET_SHAPES,
    OPERATORS,
    TOLERANCE,
    Shape,
    assert_activation_keeps_its_error,
    assert_jet_matches_autograd,
    assert_matches_reference,
    relative_error,
    shared_start,
)
from skimage import data
from toolchain import SANITIZE_MEMORY, build, need

import mscn_fast as mf
from mscn_fast import _cpu
from mscn_fast.core.activations import FUNCTIONS
from mscn_fast.core.operands import Operands, unflatten

SOURCES = ["tests/native/engine_pipe.cpp", "csrc/cpu/engine.cpp"]
FLAGS = ["-DMSCN_BUILD=tested", "-ffp-contract=fast", "-fopenmp", "-Wno-psabi"]

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module", params=["neon", "sixteen-lanes"])
def command(request, tmp_path_factory):
    program = tmp_path_factory.mktemp("engine") / request.param
    if request.param == "neon":
        need("qemu-aarch64")
        build(program, SOURCES, [*FLAGS, "-O3"], "aarch64-linux-gnu-g++")
        return ["qemu-aarch64", "-L", "/usr/aarch64-linux-gnu", program]
    # The AVX-512 build's vector width, blocking and bf16 layout, in portable instructions.
    return [build(program, SOURCES, [*FLAGS, "-O0", "-DMSCN_WIDE", "-DMSCN_EMULATE_BF16", *SANITIZE_MEMORY])]


def ask(command, arrays):
    request = b"".join(struct.pack("<q", array.size) + array.tobytes() for array in arrays)
    return np.frombuffer(subprocess.run(command, input=request, stdout=subprocess.PIPE, check=True).stdout, np.float32)


@pytest.fixture
def piped(command, monkeypatch, poisoned_outputs):
    calls = []

    def run(
        build, order, values, directions, gradients, result, omega0, bf16, threads, kept, pools_shifts, each, is_jet
    ):
        stores, filled = zip(*kept, strict=True)
        operands = unflatten(values)
        matrices = [*operands.weights, *([] if operands.head is None else [operands.head])]
        sizes = [operands.coords.shape[-1], *(matrix.shape[-2] for matrix in matrices)]
        depth = len(operands.weights)
        shared_axes = Operands(2, 0, 0, 2, 1, 0, 0, [2] * depth, [1] * depth).flat()
        strides = [0 if x is None or x.ndim == axes else x[0].size for x, axes in zip(values, shared_axes, strict=True)]
        settings = [order, bf16, 2, len(operands.shifts), operands.coords.shape[-2], pools_shifts, is_jet, *filled]
        arrays = [
            np.empty(0, np.float32) if array is None else array
            for array in (*values, *directions, *gradients, result, *stores)
        ]
        head = [
            *(np.array(numbers, np.int64) for numbers in (settings, sizes, strides)),
            np.float32([omega0]),
            np.float32(each),
        ]
        answer = ask(command, head + arrays)
        for array in arrays[2 * len(values) :]:
            array.flat[:], answer = answer[: array.size], answer[array.size :]
        calls.append(order if answer[0] else "shared")
        return bool(answer[0])

    def run_filter(build, kernels, biases, place, hints, steps, pixels, filtered, threads):
        sizes = np.int64([*pixels.shape, 2 * len(place), place.shape[-1], len(kernels) // 2 - 3])
        kind = "levels" if filtered.dtype == np.uint8 else "filter"
        filtered.flat[:] = ask([*command, kind], [sizes, *kernels, *biases, place, hints, steps, pixels])
        calls.append("filter")

    def run_jacobian(build, coords, slots, layers, omega0, threads, group=1, gradients=(), **named):
        (channels, width), nothing = layers[len(layers) // 2].shape, np.empty(0, np.float32)
        arrays = [named.get(name, nothing) for name in ("shifts", "mix", "wanted", "gram", "sines", "rows")]
        arrays = [coords, *arrays, *layers, *(gradients or [nothing] * len(layers))]
        sizes = np.int64([*coords.shape, width, len(layers) // 2, channels, group])
        answer = ask([*command, "jacobian"], [sizes, slots, np.float32([omega0]), *arrays])
        for array in arrays:
            array.flat[:], answer = answer[: array.size], answer[array.size :]
        calls.append("jacobian")

    def install():
        monkeypatch.setattr(_cpu, "jacobian", run_jacobian)
        monkeypatch.setattr(_cpu, "run", run)
        monkeypatch.setattr(_cpu, "filter", run_filter)
        return calls

    return install


@pytest.mark.parametrize("precision", ["fp32", "bf16"])
@pytest.mark.parametrize("shape", [Shape(4, 61, 2, 63, 3, 3), Shape(2, 53, 17, 81, 2, 19, True, True, True)], ids=str)
@pytest.mark.parametrize("operator", OPERATORS)
def test_values_and_two_derivatives(piped, operator, shape, precision):
    calls = piped()
    assert_matches_reference(operator, shape, "cpu", precision)
    assert 2 in calls


@pytest.mark.parametrize("precision", ["fp32", "bf16"])
@pytest.mark.parametrize("shape", JET_SHAPES, ids=str)
def test_a_jet_and_its_gradient(piped, shape, precision):
    calls = piped()
    assert_jet_matches_autograd(shape, "cpu", precision, activation=["tanh", "sine", "silu"][: shape.depth])
    assert calls == [0, 1]


@pytest.mark.parametrize("shape", jacobian_problems.SHAPES, ids=str)
def test_the_jacobian(piped, shape):
    calls = piped()
    jacobian_problems.assert_rows_and_gradients(shape, "cpu")
    jacobian_problems.assert_normal_equations(shape, 2, "cpu")
    assert calls == ["jacobian"] * 3


def test_every_activation_keeps_its_error(piped):
    calls = piped()
    for name in FUNCTIONS:
        assert_activation_keeps_its_error(name, "cpu", count=201)
    assert len(calls) == 2 * len(FUNCTIONS)


@pytest.mark.parametrize("precision", ["fp32", "bf16"])
def test_signals_with_equal_shifts(piped, precision):
    calls, shape = piped(), Shape(9, 101, 2, 70, 3, 3)
    actual = shared_start("siren_mse", shape, torch.float32, backend="cpu", precision=precision)
    expected = shared_start("siren_mse", shape, torch.float64, backend="reference")
    assert calls == ["shared"] * 3 and max(map(relative_error, actual, expected)) < TOLERANCE[precision]


@pytest.mark.parametrize("model", ["photos-v1", "photos-v2"])
def test_decodes_a_file_written_here(piped, model):
    file = mf.encode(data.astronaut()[100:132, 200:248], 30, model=model)
    here = mf.decode(file)
    calls = piped()
    assert np.abs(mf.decode(file).astype(int) - here).max() <= 1
    assert {0, "filter"} <= set(calls)
