"""The work that the CPU engine spares itself must never show in a result."""

import math
import subprocess
import sys

import pytest
import torch
import torch.utils.checkpoint
from problems import OPERATORS, TOLERANCE, Shape, call, derivatives, make_inputs, relative_error, shared_start

import mscn_fast as mf
from mscn_fast import _cpu
from mscn_fast.ops.backends import budget, cpu

pytestmark = pytest.mark.usefixtures("poisoned_outputs", "fresh_plans")
WIDE = Shape(5, 201, 2, 70, 3, 3)


@pytest.fixture(autouse=True)
def own_budget(monkeypatch):
    """A pool full of NaN, so that reading what was never kept shows."""
    monkeypatch.setattr(budget, "_pool", None)
    mf.ops.set_memory_budget(16)
    budget.borrow(1 << 30).fill_(torch.nan)


@pytest.fixture
def calls(monkeypatch):
    """Of each pass: its order, whether it finds angles, adjoints and tangents, and whether it ran for all at once."""
    seen, run = [], _cpu.run

    def spy(*arguments):
        kept = run(*arguments)
        seen.append((arguments[1], *(is_filled for _, is_filled in arguments[9]), not kept))
        return kept

    monkeypatch.setattr(_cpu, "run", spy)
    return seen


def assert_same_bits(first, second):
    assert [name for name in first if not torch.equal(first[name], second[name])] == []


@pytest.mark.parametrize("precision", ["fp32", "bf16"])
@pytest.mark.parametrize("shape", [WIDE, Shape(2, 101, 50, 128, 2, 49, True, True, True)], ids=str)
@pytest.mark.parametrize("operator", OPERATORS)
def test_the_budget_changes_no_bit(build, operator, shape, precision, monkeypatch):
    if operator == "gated_siren_layer":  # a first layer with few inputs is not worth keeping
        shape = shape._replace(inputs=50)
    tensors, results, lent, borrow = make_inputs(operator, shape), [], [], budget.borrow

    def counted(floats):
        loan = borrow(floats)
        lent[-1] += 0 if loan is None else len(loan)
        return loan

    monkeypatch.setattr(budget, "borrow", counted)
    for megabytes in (16, 0.7, 0.1, 0):
        mf.ops.set_memory_budget(megabytes)
        lent.append(0)
        results.append(derivatives(operator, tensors, backend="cpu", precision=precision))
    assert lent[0] > lent[2] > lent[3] == 0
    for result in results[1:]:
        assert_same_bits(results[0], result)


def test_later_passes_read_what_was_kept(calls):
    *rest, shifts = make_inputs("siren", WIDE)
    outputs = call("siren", [*rest, shifts.requires_grad_()], backend="cpu")
    (gradient,) = torch.autograd.grad(outputs.sum(), shifts, create_graph=True)
    angles, adjoints = gradient.grad_fn.saved_tensors[-4:-2]
    before = torch.autograd.grad(gradient.sum(), shifts, retain_graph=True)[0]
    assert [call[:3] for call in calls] == [(0, False, False), (1, True, False), (2, True, True)]
    for kept in (angles, adjoints):
        kept.numpy()[:] *= 2
        assert not torch.equal(before, before := torch.autograd.grad(gradient.sum(), shifts, retain_graph=True)[0])


def test_memory_returns_after_the_backward_pass():
    whole = len(budget.borrow(1 << 30))
    tensors = [x.requires_grad_() for x in make_inputs("siren_mse", WIDE)]
    loss = call("siren_mse_grad", tensors, backend="cpu").sum()
    assert len(budget.borrow(1 << 30)) < whole
    loss.backward()
    assert len(budget.borrow(1 << 30)) == whole == 4_000_000


def test_loans_never_overlap():
    loans = [budget.borrow(size).fill_(size) for size in (1001, 2_000_000, 77, 1_000_000)]
    del loans[1]
    loans += [budget.borrow(size).fill_(size) for size in (1_500_000, 900_000, 400_000)]
    assert all(loan.data_ptr() % 64 == 0 and (loan == len(loan)).all() for loan in loans)


def test_threads_and_build_may_change_between_passes(set_threads, monkeypatch):
    tensors = [x.requires_grad_() for x in make_inputs("siren_mse", WIDE)]
    expected = torch.autograd.grad(call("siren_mse_grad", tensors, backend="reference").sum(), tensors)
    result = call("siren_mse_grad", tensors, backend="cpu").sum()
    for change in (lambda: set_threads(5), lambda: monkeypatch.setenv(cpu.BUILD_VARIABLE, "portable")):
        change()
        assert max(map(relative_error, torch.autograd.grad(result, tensors, retain_graph=True), expected)) < 1e-4


def test_a_checkpoint_keeps_nothing(calls):
    tensors = [x.requires_grad_() for x in make_inputs("siren", WIDE)]
    torch.utils.checkpoint.checkpoint(call, "siren", tensors, backend="cpu", use_reentrant=False).sum().backward()
    assert [call[:2] for call in calls] == [(0, False), (0, False), (1, False)]


@pytest.mark.parametrize(("value", "error"), [(-1, ValueError), (math.nan, ValueError), ("1", TypeError)])
def test_a_bad_budget_is_refused(value, error):
    with pytest.raises(error, match="memory budget"):
        mf.ops.set_memory_budget(value)
    assert mf.ops.memory_budget() == 16


def test_the_budget_comes_from_the_environment_and_may_be_endless(monkeypatch):
    monkeypatch.setattr(budget, "_pool", None)
    monkeypatch.setenv(budget.BUDGET_VARIABLE, "lots")
    with pytest.raises(mf.ConfigError, match="MSCN_MEMORY_BUDGET_MB"):
        mf.ops.memory_budget()
    monkeypatch.setenv(budget.BUDGET_VARIABLE, "inf")
    assert mf.ops.memory_budget() == math.inf and len(budget.borrow(100)) == 100


@pytest.mark.parametrize("precision", ["fp32", "bf16"])
def test_a_weight_that_changes_unseen_is_packed_again(build, precision):
    tensors = make_inputs("siren", WIDE)
    for index, place in [(1, (0, 0)), (2, (69, 69)), (3, (17, 64)), (4, (2, 69))]:
        before = call("siren", tensors, backend="cpu", precision=precision)
        tensors[index].numpy()[place] += 0.25
        after = call("siren", tensors, backend="cpu", precision=precision)
        call("siren", make_inputs("siren", Shape(1, 1, 1, 1, 1, 1)), backend="cpu")  # another layout takes the place
        assert torch.equal(after, call("siren", tensors, backend="cpu", precision=precision))
        assert not torch.equal(before, after)


@pytest.mark.parametrize("precision", ["fp32", "bf16"])
@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize(
    "shape", [Shape(9, 203, 2, 70, 3, 3), Shape(130, 50, 17, 24, 1, 1), Shape(7, 101, 3, 128, 4, 2)], ids=str
)
@pytest.mark.parametrize("operator", ["siren", "siren_mse"])
def test_signals_with_equal_shifts_share_every_pass(build, calls, set_threads, operator, shape, threads, precision):
    set_threads(threads)
    actual = shared_start(operator, shape, torch.float32, backend="cpu", precision=precision)
    assert [(order, shared) for order, *_, shared in calls] == [(0, True), (1, True), (2, True)]
    expected = shared_start(operator, shape, torch.float64, backend="reference")
    assert max(map(relative_error, actual, expected)) < TOLERANCE[precision]


@pytest.mark.parametrize("operator", OPERATORS[1:])
@pytest.mark.parametrize("differing", [None, 1, 8])
def test_sharing_leaves_every_derivative_right(calls, operator, differing):
    *rest, shifts = make_inputs(operator, WIDE._replace(signals=9))
    tensors = [*rest, torch.zeros_like(shifts)]
    if differing:
        tensors[-1][differing, -1, -1] = 0.03
    for only in (None, len(rest)):
        expected = derivatives(operator, [x.double() for x in tensors], only=only, backend="reference")
        actual = derivatives(operator, tensors, only=only, backend="cpu")
        assert max(relative_error(actual[name], expected[name]) for name in expected) < TOLERANCE["fp32"]
    assert any(shared for *_, shared in calls) == (differing is None)


def test_a_nan_target_stays_in_its_signal_when_signals_share(calls):
    coords, targets, *layers, shifts = make_inputs("siren_mse", WIDE._replace(signals=9))
    targets[4, 100, 1] = torch.nan
    gradient = call("siren_mse_grad", [coords, targets, *layers, shifts * 0], backend="cpu")
    assert calls[0][-1] and gradient.isnan().flatten(1).any(1).nonzero().tolist() == [[4]]


def test_a_loop_gets_its_loss_and_gradients_in_one_pass_with_the_same_bits(build, calls):
    tensors = [x.requires_grad_() for x in make_inputs("siren_mse", WIDE)]

    def step(factor=1.0, by=tensors, **options):
        calls.clear()
        losses = call("siren_mse", tensors, backend="cpu")
        return dict(enumerate([losses, *torch.autograd.grad(factor * losses.mean(), by, **options)]))

    surprises = [{"factor": 2.0}, {"by": tensors[2:4]}, {"create_graph": True}]
    usual, *unusual = (step(**options) for options in ({}, *surprises))
    for options, expected in zip(surprises, unusual, strict=True):
        for _ in range(9):
            assert_same_bits(step(), usual)
        assert [order for order, *_ in calls] == [1]
        assert_same_bits(step(**options), expected)
        assert [order for order, *_ in calls] == [1, 1]


def test_a_loss_that_is_no_longer_differentiated_stops_computing_gradients(calls):
    tensors = [x.requires_grad_() for x in make_inputs("siren_mse", WIDE)]
    for _ in range(3):
        call("siren_mse", tensors, backend="cpu").sum().backward()
    calls.clear()
    for _ in range(3):
        call("siren_mse", tensors, backend="cpu")
    assert [order for order, *_ in calls] == [1, 0, 0]


def test_a_forked_child_leaves_the_parents_activations_alone():
    script = """import os
from mscn_fast.ops.backends import budget
loan = budget.borrow(64).fill_(1)
if not os.fork():
    loan.numpy()[:] = 2
    os._exit(0)
os.wait()
print(loan.sum().item())"""
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "64.0\n"


def eikonal_terms(shape, dtype, backend):
    tensors = [x.to(dtype).requires_grad_() for x in make_inputs("siren", shape)]
    outputs = call("siren", tensors, backend=backend)
    constant, moving = (
        torch.autograd.grad(total, tensors[0], create_graph=True)[0].square().mean()
        for total in (outputs.sum(), outputs.square().sum())
    )
    return tensors, {"outputs": outputs.square().mean(), "constant": constant, "moving": moving}


@pytest.mark.parametrize("shape", [WIDE, Shape(2, 53, 33, 40, 2, 2, True, True, True)], ids=str)
@pytest.mark.parametrize(
    ("terms", "passes"),
    [
        (["constant"], [2]),
        (["outputs", "constant"], [2]),
        (["moving"], [2, 2]),
        (["outputs", "constant", "moving"], [2, 2, 2]),
    ],
)
def test_a_loss_on_outputs_and_their_gradient_goes_down_the_network_once(calls, shape, terms, passes):
    results = []
    for dtype, backend in ((torch.float64, "reference"), (torch.float32, "cpu")):
        tensors, losses = eikonal_terms(shape, dtype, backend)
        loss = sum(losses[name] for name in terms)
        calls.clear()
        results.append(torch.autograd.grad(loss, tensors, retain_graph=True, materialize_grads=True))
    assert [order for order, *_ in calls] == passes
    assert calls[-1][3] == ("moving" in terms)
    loss.backward()
    for actual in (results[1], [x.grad for x in tensors]):
        assert max(map(relative_error, actual, results[0])) < TOLERANCE["fp32"]


def test_the_two_nodes_may_still_run_apart():
    results = []
    for dtype, backend in ((torch.float64, "reference"), (torch.float32, "cpu")):
        tensors, losses = eikonal_terms(WIDE, dtype, backend)
        for name in ("outputs", "constant"):
            losses[name].backward(retain_graph=backend == "reference")
        results.append([x.grad for x in tensors])
    assert max(map(relative_error, *results[::-1])) < TOLERANCE["fp32"]
