"""Triton kernels and their launchers. Installed as `mscn_fast.kernels`; only `mscn_fast.ops` imports it."""
