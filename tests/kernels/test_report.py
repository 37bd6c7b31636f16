"""How benchmarks/gpu_report.py runs and reports its jobs. .ci/rehearse runs the whole command."""

import importlib
import io
import json
import os
import pkgutil
import subprocess
import sys
import time

import pytest
import torch
from report import running
from report.plan import NETWORKS, STAGES, Job, Row, jobs_for
from report.writing import Report
from toolchain import ROOT

pytest.importorskip("triton", reason="Triton is not installed")
from report import jacobians, passes

from mscn_fast import kernels
from mscn_fast.kernels.problem import Problem

# Stands in for report.worker, whose start takes seconds.
WORKER = """
import json, os, sys, time
(stage, behaviour, *_), events = json.loads(sys.argv[1]), open(sys.argv[2], "a")
def tell(*event): print(json.dumps(event), file=events, flush=True)
def row(case): tell("row", [stage, case, "ok", "", {"at": time.monotonic()}])
row(f"{behaviour} began")
tell("begins", f"{behaviour}'s second case")
print("its last words", flush=True)
if behaviour == "crashes": os.abort()
time.sleep({"hangs": 100, "slow": 0.5}.get(behaviour, 0))
if stage == "timings":
    tell("turn", None)
    sys.stdin.read()
    row("turn began")
    time.sleep(0.2)
row(f"{behaviour} ended")
"""


@pytest.fixture
def run(tmp_path, monkeypatch):
    (tmp_path / "report").mkdir()
    (tmp_path / "report/worker.py").write_text(WORKER)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))

    def run(jobs, workers=2, seconds=60):
        rows, log = [], io.StringIO()
        running.run_jobs(jobs, workers, time.monotonic() + seconds, rows.append, log)
        return rows, log.getvalue()

    return run


def test_a_crash_or_a_hang_loses_only_the_rest_of_its_job(run):
    rows, log = run([Job("main", "crashes"), Job("main", "hangs"), Job("timings", "quick")], seconds=6)
    assert {row.case: row.note for row in rows if row.status == "failed"} == {
        "crashes's second case": "its process ended with SIGABRT; see report.log",
        "hangs's second case": "the time ran out; see report.log",
    }
    assert {"crashes began", "hangs began", "quick ended"} <= {row.case for row in rows} and "last words" in log


@pytest.mark.parametrize("workers", [1, 4])
def test_nothing_else_works_during_a_turn(run, workers):
    rows, _ = run([*[Job("timings", "quick")] * 3, Job("kernels", "slow")], workers)
    cases = [row.case for row in sorted(rows, key=lambda row: row.figures["at"])]
    turns = [index for index, case in enumerate(cases) if case == "turn began"]
    assert [cases[index + 1] for index in turns] == ["quick ended"] * 3
    assert not [index for index in turns if cases.index("slow began") < index < cases.index("slow ended")]


def test_the_sanitizers_verdict_counts(run, tmp_path, monkeypatch):
    (tool := tmp_path / "compute-sanitizer").write_text('#!/bin/sh\necho "$@"\nshift 6\n"$@"\nexit 99\n')
    tool.chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    rows, log = run([Job("sanitizer", "quick", (), ("--tool", "memcheck"))])
    assert [row.status for row in rows] == ["ok", "ok", "failed"] and "found errors" in rows[-1].note
    assert "--tool memcheck" in log and "--error-exitcode 99" in log


def test_the_report_is_whole_after_each_row_and_messages_stay_text(tmp_path):
    report = Report(tmp_path, {"gpu": "Some GPU"}, False, time.monotonic())
    report.add(Row("kernels", "a", "failed", "x | <b>\x1b[2J\n`y`", {"error": float("nan")}))
    report.add(Row("timings", "b", "ok", speeds={"against compiled": 2.5, "target": 3.0}))
    content = json.loads((tmp_path / "report.json").read_text(), parse_constant=pytest.fail)
    assert content["device"] == "Some GPU" and not content["complete"] and len(content["stages"]) == 2
    assert r"x \| \<b> \[2J \`y\`" in (tmp_path / "report.md").read_text()
    assert "| b | 2.5 | 3 | missed |" in report.finish() and report.has_failures


class NotingLaunches:
    def __init__(self, kernel, names):
        self.kernel, self.names = kernel, names

    def __getitem__(self, grid):
        self.names.add(self.kernel.fn.__name__)
        return self.kernel[grid]


def test_the_reports_networks_launch_every_kernel(monkeypatch):
    launched, own = set(), importlib.import_module(f"{kernels.__name__}.jacobian")
    for name in [name for name in vars(own) if name.endswith("_kernel")]:
        monkeypatch.setattr(own, name, NotingLaunches(getattr(own, name), launched))
    assert jacobians.against_float64("cuda" if torch.cuda.is_available() else "cpu", "odd 20x2").fault is None
    for network in NETWORKS.values():
        for request, shapes in passes.requests_and_shapes(network, "bf16"):
            problem = Problem.of(request, *shapes)
            for tiling in passes.tilings_of(network, problem):
                launched |= {launch.kernel.fn.__name__ for launch in passes.launches_of(problem, tiling)}
    modules = [importlib.import_module(f"{kernels.__name__}.{x.name}") for x in pkgutil.iter_modules(kernels.__path__)]
    assert launched == {name for module in modules for name in vars(module) if name.endswith("_kernel")}


@pytest.mark.parametrize("rehearses", [False, True])
def test_each_stage_has_jobs_of_its_own(rehearses):
    assert all({job.stage for job in jobs_for([stage], rehearses)} == {stage} for stage in STAGES)


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a GPU")
@pytest.mark.parametrize(("options", "message"), [([], "finds no GPU"), (["--only", "kernel"], "no stage 'kernel'")])
def test_the_command_says_why_it_cannot_start(tmp_path, options, message):
    command = [sys.executable, ROOT / "benchmarks/gpu_report.py", "-o", tmp_path / "report", *options]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode and message in result.stderr and not (tmp_path / "report").exists()
