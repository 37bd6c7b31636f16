import os
import re

import pytest
import torch
from hypothesis import HealthCheck, settings
from interpreting import patching_once_a_launch

import mscn_fast as mf
from mscn_fast import _cpu
from mscn_fast.cli import main
from mscn_fast.ops.backends import cpu
from mscn_fast.ops.coding import placement
from mscn_fast.ops.network import functional, passes

# Triton reads this when it is imported. With a GPU, the same tests run on it instead.
if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"

if torch.cuda.is_available():  # the tests' pictures are small, and would go to the CPU
    os.environ[placement.VARIABLE] = "1"

# Workers that each took every core would spend their time waiting for one another.
if workers := int(os.environ.get("PYTEST_XDIST_WORKER_COUNT", 0)):
    os.environ["OMP_NUM_THREADS"] = str(max(1, torch.get_num_threads() // workers))
    torch.set_num_threads(int(os.environ["OMP_NUM_THREADS"]))

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=40, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_configure(config):
    # Not in addopts, where it would switch pytest-benchmark's timing off.
    if config.getoption("dist", "no") == "load":
        config.option.dist = "worksteal"


def pytest_ignore_collect(collection_path, config):
    """`-m gpu` imports no other tests, so it needs none of the optional packages that those do."""
    is_test = collection_path.name.startswith("test_") and collection_path.suffix == ".py"
    if is_test and re.fullmatch(r"gpu( and (not )?\w+)*", config.option.markexpr):
        return "mark.gpu" not in collection_path.read_text() or None
    return None


@pytest.fixture(params=list(cpu.BUILDS))
def build(request, monkeypatch):
    """Each instruction set that this machine can run."""
    monkeypatch.setenv(cpu.BUILD_VARIABLE, request.param)
    return request.param


@pytest.fixture
def mscn(tmp_path, monkeypatch, capsys):
    """Runs the command in an empty folder, checks its exit status, and returns all that it printed."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, status=0):
        with pytest.raises(SystemExit) as exit:
            main([str(argument) for argument in arguments])
        printed = "".join(capsys.readouterr())
        assert exit.value.code == status, printed
        return printed

    return run


@pytest.fixture(scope="session")
def field_model(tmp_path_factory):
    """The path of a model for `tiny.weather`."""
    from tiny import tiny, weather

    path = tmp_path_factory.mktemp("fields") / "model.safetensors"
    mf.train([weather(60)], path, preset=tiny("fields", training={"steps": 40}))
    return path


@pytest.fixture
def set_threads():
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


@pytest.fixture
def poisoned_outputs(monkeypatch):
    """Kernels get outputs full of NaN, so that an element which they skip shows."""
    monkeypatch.setattr(passes, "new_outputs", lambda like, shapes: [like.new_full(x, torch.nan) for x in shapes])


@pytest.fixture
def engine_calls(monkeypatch):
    """(order, the slots with a gradient, bf16) of each call that reaches the engine."""
    calls, run = [], _cpu.run

    def spy(build, order, values, directions, gradients, result, omega0, bf16, *rest):
        calls.append((order, [slot for slot, array in enumerate(gradients) if array is not None], bf16))
        return run(build, order, values, directions, gradients, result, omega0, bf16, *rest)

    monkeypatch.setattr(_cpu, "run", spy)
    return calls


@pytest.fixture
def quick_interpreter():
    with patching_once_a_launch():
        yield


@pytest.fixture
def fresh_plans():
    """Plans are kept for each shape, so a test that changes how they are made needs its own."""
    passes.prepare.cache_clear()
    functional._decisions.clear()
    yield
    passes.prepare.cache_clear()
    functional._decisions.clear()
