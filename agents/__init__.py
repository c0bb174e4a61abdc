"""The built-in agents. Each is imported when first used, so that only those that need numba load it."""

import importlib
from typing import Any

_MODULES = {
    "CDouExpDes": "c_dou_exp_des",
    "CertifiedRepBAI": "certified_bai",
    "CertifiedRepBPI": "certified_bpi",
    "Constants": "parts.constants",
    "DouExpDes": "dou_exp_des",
    "IndRAGE": "ind_rage",
    "IndRFLinUCB": "ind_rf_lin_ucb",
    "LazyTrackAndStop": "lazy_track_and_stop",
    "LinGame": "lin_game",
    "LinGapE": "lin_gap_e",
    "ODLinBAI": "od_lin_bai",
    "OracleRepBAI": "oracle_bai",
    "PerTask": "per_task",
    "RandomPulls": "random_pulls",
    "RoundRobin": "round_robin",
    "SB3": "sb3",
    "SequentialHalving": "sequential_halving",
    "SubspaceODLinBAI": "subspace_od_lin_bai",
    "Uniform": "uniform",
    "UniformBPI": "uniform_bpi",
    "XYOracle": "xy_oracle",
    "XYStatic": "xy_static",
}
__all__ = list(_MODULES)


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f".{_MODULES[name]}", __name__), name)


def __dir__() -> list[str]:
    return __all__
