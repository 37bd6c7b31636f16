import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from problems import OPERATORS, Shape, assert_matches_reference, call, derivatives, make_inputs, relative_error

from mscn_fast import _cpu
from mscn_fast.ops.backends import cpu

pytestmark = pytest.mark.usefixtures("poisoned_outputs")

SHAPES = [
    Shape(1, 1, 1, 1, 1, 1),
    Shape(3, 61, 2, 63, 3, 3),
    Shape(2, 203, 3, 60, 4, 4, own_coords=True),
    Shape(5, 97, 17, 24, 2, 19, own_weights=True),
    Shape(3, 61, 2, 40, 3, 3, scaled=True),
    Shape(2, 53, 17, 129, 2, 2, True, True, True),
    Shape(1, 777, 2, 129, 2, 1),
    Shape(3, 101, 33, 272, 3, 2, own_coords=True, own_weights=True),
]


@pytest.mark.parametrize("precision", ["fp32", "bf16"])
@pytest.mark.parametrize("shape", SHAPES, ids=str)
@pytest.mark.parametrize("operator", OPERATORS)
def test_values_and_two_derivatives(build, operator, shape, precision):
    assert_matches_reference(operator, shape, "cpu", precision)


@pytest.mark.parametrize("operator", OPERATORS[:3])
def test_second_derivative_of_each_input_alone(operator):
    shape = Shape(2, 53, 3, 20, 3, 2, scaled=True)
    for index in range(len(make_inputs(operator, shape))):
        assert_matches_reference(operator, shape, "cpu", "fp32", only=index)


@given(
    st.sampled_from(OPERATORS),
    st.integers(1, 4),
    st.integers(1, 110),
    st.integers(1, 18),
    st.integers(2, 70),
    st.integers(1, 3),
    st.integers(1, 18),
    st.booleans(),
    st.booleans(),
)
def test_any_shape(operator, a, b, c, d, e, f, own_coords, own_weights):
    assert_matches_reference(operator, Shape(a, b, c, d, e, f, own_coords, own_weights), "cpu", "fp32")


@pytest.mark.parametrize("threads", [1, 2, 3, 7])
@pytest.mark.parametrize("shape", [Shape(1, 2000, 2, 32, 3, 3), Shape(3, 500, 2, 32, 3, 3, own_weights=True)], ids=str)
def test_threads_split_signals_and_repeat_their_bits(set_threads, threads, shape):
    set_threads(threads)
    assert_matches_reference("siren_mse", shape, "cpu", "fp32")
    first, second = (derivatives("siren_mse", make_inputs("siren_mse", shape), backend="cpu") for _ in range(2))
    assert all(torch.equal(first[name], second[name]) for name in first)


@pytest.mark.parametrize("operator", OPERATORS)
def test_strided_inputs(operator):
    tensors = make_inputs(operator, SHAPES[2])
    strided = [torch.stack([tensor, tensor * torch.nan], -1)[..., 0] for tensor in tensors]
    assert not any(tensor.is_contiguous() for tensor in strided)
    plain, spread = (derivatives(operator, inputs, backend="cpu") for inputs in (tensors, strided))
    assert all(relative_error(spread[name], plain[name]) < 1e-6 for name in plain)


def test_bf16_is_rounded_exactly_where_the_build_says(build):
    tensors = make_inputs("siren", SHAPES[1])
    exact, coarse = (call("siren", tensors, backend="cpu", precision=precision) for precision in ("fp32", "bf16"))
    assert torch.equal(exact, coarse) != cpu.BUILDS[build]


@pytest.mark.parametrize(("coarse", "bound"), [(False, 3e-7), (True, 1e-3)])
def test_sine_and_cosine_keep_their_stated_error(build, coarse, bound):
    angles = np.concatenate([np.linspace(-reach, reach, 200_001) for reach in (4, 300, 8192, 1e9)]).astype(np.float32)
    sines, cosines = _cpu.sincos(build, angles, coarse)
    assert np.abs(sines - np.sin(angles.astype(float))).max() < bound
    assert np.abs(cosines - np.cos(angles.astype(float))).max() < bound


def test_huge_angles_are_right_and_nan_stays_in_its_row(build):
    x = torch.tensor([3e7, -1e20, 0.5, torch.nan, torch.inf]).view(1, 5, 1)
    zero = torch.zeros(1)
    actual = call("gated_siren_layer", [x, torch.ones(1, 1), zero, zero[None], zero], 1.0, backend="cpu")
    torch.testing.assert_close(actual, x.double().sin().float(), equal_nan=True)


@pytest.mark.parametrize(
    ("slot", "spoil"),
    [
        (0, lambda array: array.astype(np.float64)),
        (7, lambda array: np.ascontiguousarray(array[:, 1:])),
        (7, lambda array: np.asfortranarray(array)),
        (1, lambda array: array[0]),
        (1, lambda array: array[:, :, :3].copy()),
        (1, lambda array: None),
        (8, lambda array: array[:3]),
    ],
)
def test_native_boundary_refuses_wrong_arrays(slot, spoil):
    values = [size and np.zeros(size, np.float32) for size in [(5, 2), (2, 1, 4), *[None] * 5, (4, 2), (4,)]]
    result, absent = np.ones((2, 5, 4), np.float32), [None] * 9
    _cpu.run("portable", 0, values, absent, absent, result, 1.0, False, 1, [(None, False)] * 3, False, [], False)
    assert not result.any()
    values[slot] = spoil(values[slot])
    with pytest.raises((TypeError, ValueError)):
        _cpu.run("portable", 0, values, absent, absent, result, 1.0, False, 1, [(None, False)] * 3, False, [], False)
