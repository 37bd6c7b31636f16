"""The native quantisers and entropy coder, against plain formulas."""

import numpy as np
import plain_entropy
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from tiny import PHOTO

import mscn_fast as mf
from mscn_fast.codec.encoder.options import EncodeOptions
from mscn_fast.codec.encoder.pipeline import Encoder
from mscn_fast.codec.formats.container import Container
from mscn_fast.codec.quantisers.context import SEARCHES, quantise_grids, with_costs
from mscn_fast.codec.quantisers.steps import step_setting, step_size
from mscn_fast.codec.quantisers.uniform import frequencies_of
from mscn_fast.ops.backends import cpu
from mscn_fast.ops.coding import operators as coding
from mscn_fast.signals import Signal
from mscn_fast.training.run.loop import Run
from mscn_fast.training.tables.context import ContextNetwork, ContextStage
from mscn_fast.training.tables.samples import CodedPatches


def written(tables, record, costs, lanes=1):
    return coding.write_context(tables, [(record, costs, lanes)])[0]


def read_back(tables, streams, setting, rows, columns):
    return coding.read_context(tables, [coding.Stored(streams, [setting] * len(streams), rows, columns)])[0]


@pytest.fixture(scope="module", params=["photos-v1", "photos-v2"])
def model(request):
    return mf.load_model(request.param)


@pytest.fixture(scope="module")
def whitened(model):
    [(_, codes)] = Encoder(model, EncodeOptions()).analyse([Signal(PHOTO[None, :160, 150:342])])
    return codes.numbers


@pytest.mark.parametrize("bits", range(3, 9))
def test_uniform_quantiser_is_the_papers(bits):
    torch.manual_seed(bits)
    values, mean, deviation = torch.randn(50, 7) * 4, torch.randn(7), torch.rand(7) + 0.5
    unit = 0.5 + ((values.double() - mean) / deviation).clamp(-3, 3) / 6
    symbols = coding.quantise_uniform(values, mean, deviation, 3.0, bits)
    assert torch.equal(symbols, (unit * (2**bits - 1)).round().byte())
    expected = (symbols / (2**bits - 1) - 0.5) * 6 * deviation + mean
    torch.testing.assert_close(coding.dequantise_uniform(symbols, mean, deviation, 3.0, bits), expected)
    assert torch.equal(coding.histogram(symbols), symbols.flatten().bincount(minlength=256))
    torch.testing.assert_close(coding.moments(values), (values.double().mean(0), values.double().var(0, correction=0)))


def test_ties_go_to_even_levels_and_nan_to_the_mean():
    values = torch.tensor([[-3.0], [-2.0], [-1.0], [0.0], [torch.nan], [torch.inf], [-torch.inf]])
    assert coding.quantise_uniform(values, torch.zeros(1), torch.ones(1), 3.5, 3).flatten().tolist() == [
        0,
        2,
        2,
        4,
        4,
        7,
        0,
    ]


@given(st.integers(2, 256), st.integers(1, 3000), st.floats(0, 12), st.booleans())
def test_static_streams_round_trip_near_their_estimate(levels, count, skew, per_position):
    torch.manual_seed(count)
    weights = (torch.randn(3 if per_position else 1, levels) * skew).softmax(1)
    frequencies = frequencies_of(weights * 1e7)
    symbols = weights.expand(3, -1).multinomial(count, replacement=True).T.byte()
    stream, costs = coding.write_static(symbols, frequencies), coding.estimate_static(symbols, frequencies)
    assert torch.equal(coding.read_static(stream, frequencies, count, 3), symbols)
    bits = -(frequencies.expand(3, -1).gather(1, symbols.T.long()).double() / 32768).log2().sum()
    assert costs.sum().item() / 65536 == pytest.approx(bits.item(), abs=0.1)
    assert bits / 8 <= len(stream) <= 1.01 * bits / 8 + 5


def test_literal_stream():
    # State 2^23 takes the symbols last to first: 1 -> 0x1004000, 1 -> 0x200c000, 0 -> 0x4018000.
    assert coding.write_static(torch.tensor([[0, 1, 1]]).byte(), torch.tensor([[16384, 16384]]).int()) == bytes.fromhex(
        "04018000"
    )


@pytest.mark.parametrize("search", SEARCHES)
@pytest.mark.parametrize("size", [0.002, 0.1, 2.0])
def test_context_streams_round_trip_near_their_estimate(model, whitened, search, size):
    tables, setting, whitened = (
        model.coders["context"].tables,
        step_setting(size),
        whitened[:, :4, :5].clone(),
    )
    record, again = coding.Decisions.empty(whitened), coding.Decisions.empty(whitened)
    grids, costs = quantise_grids(tables, whitened, [setting], search, record)
    [stream] = written(tables, record, costs)
    replayed, replayed_costs = coding.replay_context(tables, *grids[:3], again)
    assert written(tables, again, costs) == [stream]
    for other in (replayed, read_back(tables, [stream], setting, 4, 5)):
        assert all(torch.equal(a, b) for a, b in zip(other[:4], grids[:4], strict=True))
    assert torch.equal(costs, replayed_costs) and abs(len(stream) - costs / 65536 / 8) <= 0.01 * len(stream) + 5
    assert (grids.values / 16 - whitened / step_size(setting)).square().mean() < 0.25 or size == 0.002


@pytest.mark.parametrize("shape", [(1, 12, 9), (3, 7, 2), (2, 33, 1)])
def test_threads_and_lanes_change_no_symbol(model, set_threads, shape):
    tables, setting, found = model.coders["context"].tables, step_setting(0.02), []
    whitened = torch.randn(*shape, 384, generator=torch.Generator().manual_seed(0)) * torch.logspace(0, -1, 384)
    whitened[1:] /= 4
    for threads, lanes in ((1, 1), (3, 1), (1, 16), (3, 16)):
        set_threads(threads)
        record = coding.Decisions.empty(whitened)
        grids, costs = quantise_grids(tables, whitened, [setting] * shape[0], SEARCHES[1], record)
        found.append(written(tables, record, costs, lanes))
        read = read_back(tables, found[-1], setting, *shape[1:])
        assert all(torch.equal(a, b) for a, b in zip(read[:4], grids[:4], strict=True))
    assert (
        found[0] == found[1] and found[2] == found[3] and len(found[0][0]) < len(found[2][0]) < 1.005 * len(found[0][0])
    )
    plain = (
        plain_entropy.read_context(found[2][0], {k: v.numpy() for k, v in tables.items()}, setting, *shape[1:])
        if shape[0] == 3
        else None
    )
    assert plain is None or (np.array_equal(plain[0], grids.symbols[0]) and np.array_equal(plain[1], grids.values[0]))
    for damaged in (found[2][0][:-1], b"\xff" + found[2][0][1:], found[2][0][:9], b""):
        with pytest.raises(mf.FormatError):
            read_back(tables, [damaged], setting, *shape[1:])


@pytest.mark.parametrize("size", [1e-4, 0.05])
@pytest.mark.parametrize("shape", [(1, 9, 11), (7, 2, 3)])
def test_every_instruction_set_and_grouping_gives_the_same_symbols(model, monkeypatch, set_threads, size, shape):
    """The finer step has values beyond 16 bits. Each grid alone, on one thread, shares no product with another."""
    tables, setting = model.coders["context"].tables, step_setting(size)
    whitened = torch.randn(*shape, 384, generator=torch.Generator().manual_seed(0)) * torch.logspace(0, -2, 384)
    set_threads(1)
    alone = [quantise_grids(tables, grid[None], [setting], SEARCHES[4])[0][:4] for grid in whitened]
    expected = [torch.cat(each) for each in zip(*alone, strict=True)]
    assert (expected[3].abs().max() > 32767) == (size < 1e-3)
    for threads, build in enumerate(cpu.BUILDS, 1):
        monkeypatch.setenv(cpu.BUILD_VARIABLE, build)
        set_threads(threads)
        record = coding.Decisions.empty(whitened)
        grids, costs = quantise_grids(tables, whitened, [setting] * shape[0], SEARCHES[4], record)
        streams = written(tables, record, costs, 16)
        for found in (grids, read_back(tables, streams, setting, *shape[1:])):
            assert all(map(torch.equal, found[:4], expected))
    if shape[0] > 1:
        plain = plain_entropy.read_context(streams[0], {k: v.numpy() for k, v in tables.items()}, setting, *shape[1:])
        assert np.array_equal(plain[0], grids.symbols[0]) and np.array_equal(plain[1], grids.values[0])


def test_weights_beyond_16_bits_take_the_wide_path(model, whitened):
    tables, setting = dict(model.coders["context"].tables), step_setting(0.1)
    tables["layer1"] = tables["layer1"].index_put(
        (torch.tensor(7), torch.tensor(3)), torch.tensor(40000, dtype=torch.int32)
    )
    tables = coding.with_packed(tables)
    record = coding.Decisions.empty(own := whitened[:, :2, :2].clone())
    grids, costs = quantise_grids(tables, own, [setting], SEARCHES[1], record)
    [stream] = written(tables, record, costs)
    assert np.array_equal(
        plain_entropy.read_context(stream, {k: v.numpy() for k, v in tables.items()}, setting, 2, 2)[0],
        grids.symbols[0],
    )


def test_more_search_lowers_the_rate_distortion_cost():
    """On a whole photo. The search is greedy, so on a small crop the two highest efforts come in either order."""
    [(_, codes)] = Encoder(mf.load_model(), EncodeOptions()).analyse([Signal(PHOTO[None])])
    whitened = codes.numbers
    tables, setting, totals = mf.load_model().coders["context"].tables, step_setting(0.1), []
    for search in SEARCHES:
        grids, costs = quantise_grids(tables, whitened, [setting], search)
        totals.append(
            float(
                (grids.values / 16 - whitened / step_size(setting)).square().sum()
                + costs / 65536 * SEARCHES[-1].price / 256
            )
        )
    assert totals == sorted(totals, reverse=True)


def test_the_integer_model_is_the_one_that_was_trained(model, whitened):
    predictor, run = model.coders["context"].tables, Run({"fit": 1.0})
    summary = predictor["probes"].shape[1] if "probes" in predictor else 0
    network = ContextNetwork(whitened.shape[-1], len(predictor["expand"]), summary)

    def quantise(has_time=None):
        return CodedPatches(with_costs(predictor | network.tables()), whitened, [step_setting(0.15)], SEARCHES[0])

    stage = ContextStage(network, quantise, lambda samples: network.start(samples, run.step_for("start")))
    run.optimise("fit", stage, 25)
    samples = stage.samples
    sizes = samples.symbols[samples.symbols != 0].abs()
    raw_bits = (1 + (sizes - 3).clamp_min(1).log2().floor()).sum()
    _, costs = coding.replay_context(with_costs(predictor | network.tables()), *samples.grids[:3])
    assert (network.bits(samples, torch.arange(len(samples.symbols))) + raw_bits).item() == pytest.approx(
        costs.item() / 65536, rel=0.005
    )


@pytest.mark.parametrize(
    "options", [EncodeOptions(30, tune="psnr"), EncodeOptions(30), EncodeOptions(bits=4), EncodeOptions(bits=8)]
)
def test_a_files_payload_is_its_estimate(options):
    encoder, signal = Encoder(mf.load_model(), options), Signal(PHOTO[None, :128, :128])
    [(_, codes)], [data] = encoder.analyse([signal]), encoder.encode([signal])
    estimate = encoder.coder.estimate(codes, Container(data).header.setting, options.effort).item() / 8
    assert abs(len(Container(data).payload) - estimate) <= 0.01 * estimate + 5


def test_native_boundary_checks_bounds():
    tables, steps = mf.load_model().coders["context"].tables, torch.zeros(1, dtype=torch.int32)
    symbols, modes = torch.zeros(1, 1, 1, 384, dtype=torch.int16), torch.zeros(1, 1, 1, dtype=torch.uint8)
    assert len(coding.replay_context(tables, steps, symbols + 9000, modes + 3, coding.Decisions.empty(symbols))[1]) == 1
    for arguments in [
        (tables, steps, symbols, modes, coding.Decisions.empty(symbols[..., 1:])),
        (tables, steps, symbols[..., 1:], modes),
        (tables, steps.long(), symbols, modes),
        (tables | {"probability": tables["probability"] * 0}, steps, symbols, modes),
        (tables | {"packed": tables["packed"][:-1]}, steps, symbols, modes),
        (tables | {"packed": tables["packed"] + 999}, steps, symbols, modes),
        (tables | {"layer2": tables["layer2"][1:]}, steps, symbols, modes),
    ]:
        with pytest.raises((ValueError, TypeError)):
            coding.replay_context(*arguments)
    for symbol, table in [(2, [16384, 16384]), (0, [0, 32768]), (0, [5, 5])]:
        with pytest.raises(ValueError, match=r"outside the table|sum to"):
            coding.write_static(torch.tensor([[symbol]]).byte(), torch.from_numpy(np.array([table], np.int32)))
