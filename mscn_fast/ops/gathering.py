"""The same cells of many arrays, in one call. csrc/bindings/gather.h says more."""

from mscn_fast import _cpu

gather = _cpu.gather
