"""First contact with a GPU, without one: Triton's real compiler, timer and launcher on a stub driver.

The stub runs no kernel, so these tests say nothing about the kernels' numbers; test_triton.py does.
.ci/run runs this file on the newest Triton, and what depends on its version also on the oldest that we allow.
"""

import importlib.util
import os
import re
import subprocess
import sys
import tomllib

import pytest
import torch
from toolchain import ROOT, need

from mscn_fast.ops.backends import hardware

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(importlib.util.find_spec("triton") is None, reason="Triton is not installed"),
    pytest.mark.skipif(torch.cuda.is_available(), reason="the real driver is loaded; `pytest -m gpu` tests on it"),
]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """For the stub libraries and Triton's cache, which starts empty."""
    need("gcc", "g++")
    return tmp_path_factory.mktemp("stub-gpu")


@pytest.fixture
def scenario(folder, tmp_path):
    def run(*arguments, cache=folder):
        environment = {name: value for name, value in os.environ.items() if name != "TRITON_INTERPRET"}
        environment |= {
            "PYTHONPATH": os.pathsep.join(filter(None, [str(ROOT / "tests/support"), os.environ.get("PYTHONPATH")])),
            "STUB_GPU_FOLDER": str(folder),
            "TRITON_CACHE_DIR": str(cache / "cache"),
            "MSCN_AUTOTUNE": "0",
        }
        command = [sys.executable, "-m", "stub_gpu", *arguments]
        result = subprocess.run(command, env=environment, cwd=tmp_path, capture_output=True, text=True)
        assert result.returncode == 0, result.stdout + result.stderr
        return result.stdout

    return run


@pytest.mark.parametrize("arch", ["80", "90", "100"])
def test_every_kernel_launches(scenario, arch):
    scenario("every_kernel", arch)


@pytest.mark.parametrize(
    "name",
    [
        "parameters_reach_the_driver",
        "every_activation_compiles",
        "little_shared_memory",
        "a_product_that_ptxas_gets_wrong_is_refused",
        "report_stages",
        "photos",
        "a_batch_takes_a_fixed_few_transfers",
        "small_batches_go_to_the_cpu",
        "targets_are_searched_together",
        "pictures_stay_on_the_gpu",
        "files_are_read_on_threads",
        "meta_training",
        "free_codes_and_sparse_gradients",
        "torchrun_rank",
        "graph_capture",
        "shut_layers_stay_in_one_kernel",
        "kernels_that_do_nothing",
        "old_triton",
    ],
)
def test_scenario(scenario, name):
    scenario(name)


def test_one_thread_tunes_and_no_later_process_does(scenario, tmp_path):
    for expectation in ("tunes", "remembers"):  # the shared cache may hold another scenario's choice for this shape
        scenario("tuning_in_threads", expectation, cache=tmp_path)


@pytest.mark.parametrize("name", ["a_tiling_that_does_not_fit", "checked_before_timed"])
def test_one_tiling_never_disables_the_others(scenario, tmp_path, name):
    scenario(name, cache=tmp_path)


def test_a_kernel_that_ended_the_context_is_left_out_of_later_processes(scenario, tmp_path):
    for process in ("first", "later"):
        scenario("a_kernel_that_ends_the_context", process, cache=tmp_path)


@pytest.mark.parametrize("fault", ["raises-0", "wrong-1", "wrong-2"])
def test_auto_warns_once_of_a_broken_kernel_and_a_named_backend_raises(scenario, fault):
    scenario("broken_kernels", fault)


@pytest.mark.parametrize("why", ["no kernel image is available", "driver version is insufficient", "differ"])
def test_an_unusable_gpu_falls_back(scenario, why):
    scenario("unusable_gpu", why)


def test_backends_check_tells_right_from_wrong(scenario):
    right, wrong = (scenario("backends_check", outcome) for outcome in ("right", "wrong"))
    assert len(re.findall(r"\| triton \| \w+ 16x4 fp32 \|.*x \| ok \|", right)) == 3
    assert len(re.findall(r"\| triton \|.*\| FAILED", wrong)) == 3
    assert right.count("| cuda-coding |") == 2 and "FAILED" not in right


def test_the_oldest_triton_is_the_one_that_pyproject_names():
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
    assert extras["gpu"] == ["triton>={}.{}".format(*hardware.OLDEST_TRITON)]
