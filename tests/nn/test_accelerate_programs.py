"""Random small `forward` functions, run plainly and accelerated, to second derivatives."""

import contextlib
import copy
import os
import warnings

import torch
import torch.utils.checkpoint
from hypothesis import example, given, reject, settings
from hypothesis import strategies as st
from torch import nn
from torch.nn import functional

import mscn_fast as mf
from mscn_fast import _cpu

SIGNALS, POINTS, WIDTH = 2, 6, 5


class Doubled(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return 2 * x

    @staticmethod
    def backward(ctx, gradient):
        return 3 * gradient  # wrong on purpose, so that skipping it shows


def by_signal(h):
    """Coordinates that the signals share have no axis for them yet."""
    return h if h.shape == (POINTS, WIDTH) else h.reshape(SIGNALS, POINTS, WIDTH)


def spoil_afterwards(m, h, i):
    shift = m.vectors[i] * 1
    h = h + shift
    shift.mul_(-3)
    return h


def spoil_unseen(m, h, i):
    shift = torch.ones(WIDTH)
    array, h = shift.numpy(), h + shift
    array[:] = 7
    return h


def through_a_view(m, h, i):
    h.view(-1, WIDTH).mul_(0.5)
    return h


def under_a_view(m, h, i):
    view = h.view(-1, WIDTH)
    h += 1
    return view.view(h.shape)


def keep(m, h, i):
    m.kept.append(h)
    return h


def hook(m, h, i):
    if h.requires_grad:
        h.register_hook(lambda gradient: None if gradient is None else 2 * gradient)
    return h


def with_slope(m, h, i):
    if not (m.kept and m.kept[0].requires_grad and h.requires_grad):
        return h
    (slope,) = torch.autograd.grad(h.sum(), m.kept[0], create_graph=True, allow_unused=True)
    return h if slope is None else h + slope.mean()


def expanded(m, h, i):
    h = by_signal(h)
    return h * (1 + m.own[i][:, None]).expand(SIGNALS, POINTS, WIDTH)


LINEAR_MAPS = {
    "module": lambda m, h, i: m.linears[i](h),
    "no bias": lambda m, h, i: functional.linear(h, weight=m.linears[i].weight),
    "matmul": lambda m, h, i: h @ m.linears[i].weight.T,
    "addmm": lambda m, h, i: torch.addmm(m.vectors[i], h.reshape(-1, WIDTH), m.linears[i].weight).view(h.shape),
    "own weights": lambda m, h, i: by_signal(h).matmul(m.own_weights[i]),
    "bmm": lambda m, h, i: torch.bmm(by_signal(h).expand(SIGNALS, -1, -1), m.own_weights[i]),
    "baddbmm": lambda m, h, i: torch.baddbmm(m.own[i][:, None], by_signal(h).expand(SIGNALS, -1, -1), m.own_weights[i]),
    "through another width": lambda m, h, i: m.widen(m.narrow(h).sin()),
    "weight on the left": lambda m, h, i: (m.linears[i].weight @ h.mT + m.vectors[i][:, None]).mT,
    "own weight on the left": lambda m, h, i: (m.own_weights[i] @ by_signal(h).transpose(-1, -2)).permute(0, 2, 1),
    "einsum": lambda m, h, i: torch.einsum("...i,oi->...o", h, m.linears[i].weight),
    "convolution": lambda m, h, i: (
        functional.conv1d(h.reshape(-1, POINTS, WIDTH).mT, m.linears[i].weight[..., None], m.vectors[i]).mT
    ),
}
FUSABLE = {
    "times a number": lambda m, h, i: 1.5 * h,
    "over a number": lambda m, h, i: h / (i + 2),
    "plus a number": lambda m, h, i: h + 0.5,
    "times zero": lambda m, h, i: h * 0,
    "learned number": lambda m, h, i: m.number * h,
    "shared shift": lambda m, h, i: h - m.vectors[i],
    "shared scale": lambda m, h, i: h / (2 + m.vectors[i]),
    "own shift": lambda m, h, i: m.own[i][:, None] + by_signal(h),
    "own scale": lambda m, h, i: by_signal(h) * (1 + m.own[i].unsqueeze(1)),
    "own gain": lambda m, h, i: by_signal(h) * (1 + m.own[i][:, None, :1]),
    "shift from a map": lambda m, h, i: by_signal(h) + m.linears[i](m.own[i]).unsqueeze(1),
    "expanded scale": expanded,
    "shift for half the points": lambda m, h, i: (h.view(-1, 2, 3, WIDTH) + m.own[i][:, None]).view(h.shape),
    "shift a point": lambda m, h, i: by_signal(h) + m.points,
    "in place": lambda m, h, i: h.mul_(1.5).add_(m.vectors[i]),
    "flat": lambda m, h, i: h.flatten(0, -2),
    "grid": lambda m, h, i: h.reshape(-1, 2, 3, WIDTH) if h.shape != (POINTS, WIDTH) else h,
    "dropout, off": lambda m, h, i: functional.dropout(h, 0.5, training=False),
}
BREAKING = {
    "elu": lambda m, h, i: functional.elu(h),
    "dropout": lambda m, h, i: functional.dropout(h, 0.3),
    "skip": lambda m, h, i: h + m.kept[-1] if m.kept and m.kept[-1].shape == h.shape else h,
    "twice": lambda m, h, i: m.linears[0](h).sin() * m.linears[1](h).sin(),
    "squared": lambda m, h, i: h * h,
    "unused branch": lambda m, h, i: (m.linears[i](h).sin(), h)[1],
    "branch on values": lambda m, h, i: h * 2 if h.sum() > 1e-2 else h - 1,
    "transposed and back": lambda m, h, i: (h.transpose(0, -1) + 1).transpose(0, -1).contiguous(),
    "features mixed": lambda m, h, i: (h.reshape(-1, 2 * WIDTH) * 2).sin().view(h.shape),
    "custom function": lambda m, h, i: Doubled.apply(h),
    "detach": lambda m, h, i: h.detach(),
    "vmap": lambda m, h, i: torch.vmap(torch.cos)(h),
    "checkpoint": lambda m, h, i: torch.utils.checkpoint.checkpoint(
        lambda x: m.linears[i](x).sin(), h, use_reentrant=False
    ),
    "change what is kept": lambda m, h, i: (m.kept[-1].add_(1) if m.kept else None, h)[1],
    **{f.__name__: f for f in (spoil_afterwards, spoil_unseen, through_a_view, under_a_view, keep, hook, with_slope)},
}
SINES = {"sin": lambda m, h, i: torch.sin(h), "sin in place": lambda m, h, i: h.sin_()}
OTHERS = {
    "relu in place": lambda m, h, i: functional.relu(h, inplace=True),
    "tanh": lambda m, h, i: h.tanh(),
    "softplus": lambda m, h, i: functional.softplus(h, 2 + i),
    "gaussian": lambda m, h, i: torch.exp(-0.5 * h**2),
    "gaussian, kept square": lambda m, h, i: (-keep(m, h * h, i)).exp(),
    "silu written out": lambda m, h, i: h * h.sigmoid(),
    "finer": lambda m, h, i: torch.sin(0.5 * (h.detach().abs() + 1) * h),
    "waves": lambda m, h, i: torch.cat([(z := m.narrow(h)).sin(), (2 * z).cos()], -1) @ m.points,
}
STEPS = LINEAR_MAPS | FUSABLE | BREAKING | SINES | OTHERS


class Program(nn.Module):
    def __init__(self, blocks):
        super().__init__()
        self.blocks, self.kept = blocks, []
        self.linears = nn.ModuleList(nn.Linear(WIDTH, WIDTH) for _ in range(3))
        self.narrow, self.widen = nn.Linear(WIDTH, 3), nn.Linear(3, WIDTH)
        shapes = {"vectors": (WIDTH,), "own": (SIGNALS, WIDTH), "own_weights": (SIGNALS, WIDTH, WIDTH)}
        for name, shape in shapes.items():
            setattr(self, name, nn.ParameterList(torch.rand(shape) - 0.5 for _ in range(3)))
        self.number, self.points = nn.Parameter(torch.tensor(1.3)), nn.Parameter(torch.rand(POINTS, WIDTH))

    def forward(self, h):
        self.kept = []
        for steps, tracked in self.blocks:
            with contextlib.nullcontext() if tracked else torch.no_grad():
                for name, index in steps:
                    h = STEPS[name](self, h, index)
        return {"last": h, "kept": self.kept}


def steps_from(*tables):
    return st.tuples(st.sampled_from([name for table in tables for name in table]), st.integers(0, 2))


between = st.lists(steps_from(FUSABLE, FUSABLE, BREAKING), max_size=2)
layers = st.tuples(steps_from(LINEAR_MAPS), between, steps_from(SINES, SINES, SINES, OTHERS), between).map(
    lambda x: [x[0], *x[1], x[2], *x[3]]
)
heads = st.tuples(steps_from(LINEAR_MAPS), between).map(lambda x: [x[0], *x[1]])
blocks = st.tuples(st.one_of(layers, layers, layers, heads), st.sampled_from([True] * 9 + [False]))


def observe(model, x, chosen):
    """Outputs, their gradients by everything, and those gradients' own along some directions."""
    torch.manual_seed(1)
    x = x.clone().requires_grad_()
    result = model(x)
    outputs = [result["last"], *result["kept"]]
    assert all(type(output) is torch.Tensor for output in outputs)
    found = [[output.detach().clone() for output in outputs], [output.requires_grad for output in outputs]]
    sources = [x, *model.parameters(), *(output for output in outputs[1:] if output.requires_grad)]
    tensors = outputs
    for is_first in (True, False):
        total = sum((tensor * torch.rand(tensor.shape)).sum() for tensor in tensors)
        if not getattr(total, "requires_grad", False):
            return [*found, [None] * len(sources)]
        found.append(torch.autograd.grad(total, sources, create_graph=is_first, allow_unused=True))
        present = [gradient for gradient in found[-1] if gradient is not None]
        tensors = present if chosen is None else present[chosen % max(1, len(present)) :][:1]
    return found


def check(program, shared, chosen):
    torch.manual_seed(0)
    model, x = Program(program), torch.rand(*[SIGNALS] * (not shared), POINTS, WIDTH)
    has_third_derivative = "with_slope" in (name for steps, _ in program for name, _ in steps)
    fast = mf.accelerate(copy.deepcopy(model), backend="auto" if has_third_derivative or chosen is None else "cpu")
    try:
        expected = observe(model, x, chosen)
    except RuntimeError:  # autograd refuses some changes in place
        reject()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mf.MscnWarning)
        actual = observe(fast, x, chosen)
    for ours, theirs in zip(actual, expected, strict=True):
        assert [x is None for x in ours] == [x is None for x in theirs]
        pairs = [(a, b) for a, b in zip(ours, theirs, strict=True) if b is not None]
        largest = max((float(torch.as_tensor(b).detach().float().abs().max()) for _, b in pairs), default=0)
        for a, b in pairs:
            torch.testing.assert_close(a, b, rtol=1e-4, atol=1e-5 * largest)


VIEWED_HEAD = [([("module", 0), ("sin", 0), ("module", 1), ("keep", 0), ("under_a_view", 0), ("sin", 0)], True)]
HOOKED_TANH = [([("module", 0), ("sin", 0), ("module", 1), ("tanh", 0), ("hook", 0)], True)]


def test_any_forward(monkeypatch, fresh_plans):
    orders, run = set(), _cpu.run
    monkeypatch.setattr(_cpu, "run", lambda *arguments: orders.add(arguments[1]) or run(*arguments))
    monkeypatch.setattr("mscn_fast.ops.network.chains._why_plain_is_faster", lambda *arguments: None)
    cases = given(st.lists(blocks, min_size=1, max_size=4), st.booleans(), st.none() | st.integers(0, 20))
    settings(max_examples=int(os.environ.get("MSCN_TEST_PROGRAMS", 300)))(
        cases(example(VIEWED_HEAD, False, None)(example(HOOKED_TANH, False, None)(check)))
    )()
    assert orders == {0, 1, 2}
