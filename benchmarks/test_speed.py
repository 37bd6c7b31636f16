"""pytest benchmarks --benchmark-group-by=group: every contender of every case, checked against its baseline first."""

import functools

import pytest
import torch
from cases import all_cases, codec_cases, waited
from derivative_cases import derivative_cases
from dropin_cases import dropin_cases
from gpu_cases import gpu_cases
from skimage import data

CASES = {
    case.name: case
    for case in (
        *all_cases(),
        *dropin_cases(),
        *derivative_cases(),
        *codec_cases(data.astronaut(), "astronaut"),
        *gpu_cases(),
    )
}


@functools.lru_cache(maxsize=1)
def prepared(name):
    torch.compiler.reset()
    contenders = CASES[name].make()
    return contenders, waited(next(iter(contenders.values())))


@pytest.mark.parametrize(
    ("name", "contender"), [(case.name, each) for case in CASES.values() for each in case.contenders]
)
def test_speed(benchmark, name, contender):
    if CASES[name].lacks():
        pytest.skip(f"it needs {CASES[name].needs}")
    contenders, baseline = prepared(name)
    CASES[name].check(contender, waited(contenders[contender]), baseline)
    benchmark.group = name
    benchmark(waited, contenders[contender])
