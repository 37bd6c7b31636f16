"""Each activation in each pass and at its extremes. tests/kernels/test_triton.py does the same for Triton."""

import re

import pytest
import torch
from problems import (
    Shape,
    assert_activation_keeps_its_error,
    assert_matches_reference,
    call,
    make_inputs,
    relative_error,
    shared_start,
)
from toolchain import ROOT

from mscn_fast.core.activations import FUNCTIONS, Activation
from mscn_fast.ops.backends import cpu
from mscn_fast.ops.network import derivatives
from mscn_fast.ops.network.activations import activate, derivatives_of

MIXED = ["silu", "sine", ("leaky-relu", 0.2)]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_written_derivatives_are_autograds(name):
    activation = Activation(name, 0.0 if FUNCTIONS[name].default is None else 1.7)
    u = torch.linspace(-8, 8, 161, dtype=torch.float64, requires_grad=True)
    above = activate(activation, u)
    for written in derivatives_of(activation, u):
        (above,) = torch.autograd.grad((above + 0 * u**4).sum(), u, create_graph=True)
        torch.testing.assert_close(written, above, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize("build", cpu.BUILDS)
def test_it_keeps_its_stated_error(monkeypatch, build, name):
    monkeypatch.setenv(cpu.BUILD_VARIABLE, build)
    assert_activation_keeps_its_error(name, "cpu")


@pytest.mark.parametrize("shape", [Shape(5, 70, 2, 35, 3, 3), Shape(2, 37, 17, 128, 3, 2, True, True, True)], ids=str)
@pytest.mark.parametrize(
    "activation", [*FUNCTIONS, ("softplus", 30), ("gaussian", 0.4), ("finer", 0.5), MIXED], ids=str
)
def test_values_and_two_derivatives(poisoned_outputs, activation, shape):
    assert_matches_reference("siren_mse", shape, "cpu", "fp32", activation=activation)


def test_the_formulas_follow(monkeypatch):
    monkeypatch.setattr(derivatives, "needs_formulas", lambda *arguments: True)
    assert_matches_reference("siren_mse", Shape(2, 20, 2, 9, 3, 2), "cpu", "fp32", activation=MIXED)


def test_signals_with_equal_shifts():
    actual, expected = (
        shared_start("siren_mse", Shape(16, 101, 2, 40, 3, 1), dtype, backend=backend, activation="tanh")
        for dtype, backend in ((torch.float32, "cpu"), (torch.float64, "reference"))
    )
    assert max(map(relative_error, actual, expected)) < 1e-4


@pytest.mark.parametrize(
    ("activation", "message"),
    [("swish", "one of sine"), (("tanh", 2), "no parameter"), (("softplus", 0), "1e-6"), (["tanh"], "or 2, not 1")],
)
def test_a_wrong_activation(activation, message):
    with pytest.raises(ValueError, match=message):
        call("siren", make_inputs("siren", Shape(1, 3, 2, 4, 2, 1)), activation=activation)


def test_the_manual_has_the_table():
    rows = re.findall(r'^\| `"([\w-]+)"` \|.*\| ([\de.-]+) \|$', (ROOT / "docs/api.md").read_text(), re.MULTILINE)
    assert {name: float(error) for name, error in rows} == {name: own.error for name, own in FUNCTIONS.items()}
