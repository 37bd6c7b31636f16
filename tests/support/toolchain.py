"""Building the small native programs that some tests run."""

import os
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
SANITIZE_MEMORY = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]


def need(*tools):
    """Skips without them, except in CI, which installs them."""
    for tool in tools:
        if shutil.which(tool) is None:
            if os.environ.get("CI") and tool != "nvcc":
                pytest.fail(f"{tool} is not installed")
            pytest.skip(f"{tool} is not installed")


def build(program, sources, flags, compiler="g++"):
    need(compiler)

    def compile_one(source):
        target = f"{program}-{Path(source).name}.o"
        subprocess.run(
            [compiler, "-std=c++17", f"-I{ROOT}/csrc", *flags, "-c", "-x", "c++", ROOT / source, "-o", target],
            check=True,
        )
        return target

    with ThreadPoolExecutor(os.cpu_count()) as pool:
        subprocess.run([compiler, *pool.map(compile_one, sources), *flags, "-o", program], check=True)
    return program
