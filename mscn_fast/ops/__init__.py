"""Differentiable SIREN operators, and the only place that knows which backends exist."""

from mscn_fast.ops.backends.budget import memory_budget, set_memory_budget
from mscn_fast.ops.backends.choice import BackendStatus, backend_statuses
from mscn_fast.ops.network.functional import gated_siren_layer, siren, siren_derivatives, siren_mse, siren_mse_grad

__all__ = [
    "BackendStatus",
    "backend_statuses",
    "gated_siren_layer",
    "memory_budget",
    "set_memory_budget",
    "siren",
    "siren_derivatives",
    "siren_mse",
    "siren_mse_grad",
]
