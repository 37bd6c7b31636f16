"""The modelled speed, which is counted from machine code."""

import subprocess
import sys

import pytest
import torch
from toolchain import ROOT

from mscn_fast.ops.coding.placement import steps_on_a_gpu

pytest.importorskip("triton", reason="Triton is not installed")


@pytest.mark.slow
@pytest.mark.parametrize(("width", "arch", "least"), [(64, 90, (4, 3, 1.5)), (256, 80, (1.2, 1.2, 1))])
def test_modelled_time_against_compiled_pytorch(width, arch, least):
    """Counted from machine code, so it does not depend on this machine's speed."""
    command = [
        sys.executable,
        ROOT / "benchmarks/gpu_model.py",
        f"--width={width}",
        "--precision=bf16",
        f"--arch={arch}",
    ]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    rows = [line.strip("| ").split(" | ") for line in result.stdout.splitlines() if "| bf16 |" in line]
    assert all(float(row[7].rstrip("x")) >= bound for row, bound in zip(rows, least, strict=True)), result.stdout
    assert {row[9] for row in rows} == {"wgmma" if arch == 90 else "mma"}


@pytest.mark.slow
@pytest.mark.skipif(torch.cuda.is_available(), reason="the stub cannot stand beside a real driver")
def test_the_codecs_model_accounts_for_every_stage():
    command = [sys.executable, ROOT / "benchmarks/gpu_model.py", "--codec", "--photos=2", "--arch=80"]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    rows = [line.strip("| ").split(" | ") for line in result.stdout.splitlines() if "| A100 |" in line]
    assert [row[1] for row in rows] == ["encode, effort 1", "encode, effort 2", "decode to tensors", "decode to arrays"]
    assert all(float(cell) > 0 for row in rows for cell in row[2:3] + row[4:8]) and float(rows[-1][3]) > 0


@pytest.mark.parametrize(("lanes", "launches"), [(32, 110), (12, 158), (8, 206)])
def test_the_codecs_model_follows_the_launches(lanes, launches):
    from modelled.codec import launch_of_each_patch

    turns = launch_of_each_patch(lanes)
    assert len(turns.unique()) == launches == steps_on_a_gpu(32, 48, lanes) and (turns[1:, :-1] > turns[:-1, 1:]).all()


def test_the_model_finds_the_source_of_a_kernel_that_another_installation_compiled():
    from modelled.sass import source_line

    lines = (ROOT / "kernels/network.py").read_text().splitlines(keepends=True)
    number = next(index for index, line in enumerate(lines, 1) if line.lstrip().startswith("for "))
    assert source_line("/removed/site-packages/mscn_fast/kernels/network.py", number) == lines[number - 1]
