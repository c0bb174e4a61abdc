"""The built-in agents. Each is imported when first used, so that only those that need numba load it."""

import importlib
from typing import Any

_MODULES = {
    "BayesRepBAI": "bayes.bai",
    "BayesRepBPI": "bayes.bpi",
    "CDouExpDes": "paper.c_dou_exp_des",
    "CertifiedRepBAI": "certified.bai",
    "CertifiedRepBPI": "certified.bpi",
    "Constants": "paper.constants",
    "DouExpDes": "paper.dou_exp_des",
    "Exhaustive": "baselines.exhaustive",
    "FRace": "baselines.f_race",
    "IndRAGE": "paper.ind_rage",
    "IndRFLinUCB": "paper.ind_rf_lin_ucb",
    "LazyTrackAndStop": "baselines.lazy_track_and_stop",
    "LearnedRepBAI": "baselines.learned",
    "LinGame": "baselines.lin_game",
    "LinGapE": "baselines.lin_gap_e",
    "ODLinBAI": "baselines.od_lin_bai",
    "OracleRepBAI": "certified.oracle",
    "P1RAGE": "baselines.p1_rage",
    "Peace": "baselines.peace",
    "PerTask": "baselines.per_task",
    "Pooled": "baselines.pooled",
    "RandomPulls": "baselines.random_pulls",
    "RoundRobin": "baselines.round_robin",
    "SB3": "baselines.sb3",
    "SequentialHalving": "baselines.sequential_halving",
    "SubspaceLinGapE": "baselines.subspace_lin_gap_e",
    "SubspaceODLinBAI": "baselines.subspace_od_lin_bai",
    "SuccessiveRejects": "baselines.successive_rejects",
    "TopTwo": "baselines.top_two",
    "TwoToInfinity": "baselines.two_to_infinity",
    "UCBE": "baselines.ucb_e",
    "Uniform": "baselines.uniform",
    "UniformBPI": "baselines.uniform_bpi",
    "XYOracle": "baselines.xy_oracle",
    "XYStatic": "baselines.xy_static",
}
__all__ = list(_MODULES)


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f".{_MODULES[name]}", __name__), name)


def __dir__() -> list[str]:
    return __all__
