"""Builds the native modules with CMake and ninja. The rest of the package is described in pyproject.toml."""

import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pybind11
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError


class CMakeBuild(build_ext):
    """One CMake run makes every module; `_cuda` is among them only where nvcc is found."""

    def run(self) -> None:
        build = Path(self.build_temp).resolve()
        modules = build / "modules"
        # A cache from an earlier isolated build names tools that no longer exist.
        (build / "CMakeCache.txt").unlink(missing_ok=True)
        shutil.rmtree(modules, ignore_errors=True)
        options = [
            f"-DCMAKE_LIBRARY_OUTPUT_DIRECTORY={modules}",
            f"-DPython_EXECUTABLE={sys.executable}",
            f"-Dpybind11_DIR={pybind11.get_cmake_dir()}",
            *shlex.split(os.environ.get("CMAKE_ARGS", "")),
        ]
        try:
            subprocess.run(["cmake", "-S", Path(__file__).parent, "-B", build, "-G", "Ninja", *options], check=True)
            subprocess.run(["cmake", "--build", build], check=True)
        except subprocess.CalledProcessError as error:
            raise CompileError(
                "the native modules did not build; CMake's message is above. They need a C++17 compiler "
                "(on Debian or Ubuntu: apt-get install g++). CMAKE_ARGS=-DMSCN_CUDA=OFF leaves out the CUDA module."
            ) from error
        package = Path(self.get_ext_fullpath("mscn_fast._cpu")).parent
        package.mkdir(parents=True, exist_ok=True)
        for module in modules.iterdir():
            # Unlink first: overwriting a library in place crashes processes that have it loaded.
            (package / module.name).unlink(missing_ok=True)
            shutil.copy(module, package)


setup(ext_modules=[Extension("mscn_fast._cpu", sources=[])], cmdclass={"build_ext": CMakeBuild})
