"""Drawing an instance's family, sizes and noise level anew for each episode."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..instances import instance_parameters, make_instance
from ..instances.arms import BAIInstance
from ..instances.base import Instance
from ..util import checks
from ..util.errors import InputError

_DEFAULT_SIZES = {"num_tasks": 4, "num_arms": 6, "dim": 4, "rank": 2}


class Families:
    """Instances to draw from. Any argument may be a list, of which each draw takes one entry at random.

    Args:
        instance: A name, a function or an instance, as for `make_instance`.
        noise_std: The level of the Gaussian noise.
        params: Those of the instances. Each family takes the ones that it has.

    Attributes:
        shape: The most tasks, arms and features that a draw may have.
    """

    def __init__(self, instance: Any, noise_std: Any, params: Mapping[str, Any]) -> None:
        self._levels = [checks.real("noise_std", level, strict=True) for level in _choices("noise_std", noise_std)]
        sources = _choices("instance", instance)
        names = [instance_parameters(source, "BAI") for source in sources]
        for key in params:
            checks.one_of("instance parameter", key, sorted(set().union(*names)))
        self._families = []
        shapes = []
        for source, own_names in zip(sources, names, strict=True):
            wanted = (_DEFAULT_SIZES if "num_tasks" in own_names else {}) | dict(params)
            choices = {key: _choices(key, value) for key, value in wanted.items() if key in own_names}
            self._families.append((source, choices))
            largest = {key: max(values) if key in _DEFAULT_SIZES else values[0] for key, values in choices.items()}
            smallest = {key: min(values) for key, values in choices.items() if key in ("num_tasks", "num_arms", "dim")}
            make_instance(source, "BAI", **largest | smallest)  # Sizes that do not fit the rank fail now, not mid-run.
            shapes.append(_shape_of(make_instance(source, "BAI", **largest)))
        self.shape: tuple[int, ...] = tuple(np.max(shapes, axis=0).tolist())

    def draw(self, rng: np.random.Generator) -> tuple[BAIInstance, float]:
        """Give an instance and its noise level."""

        def one_of(values: list[Any]) -> Any:
            return values[rng.integers(len(values))] if len(values) > 1 else values[0]

        source, choices = one_of(self._families)
        params = {key: one_of(values) for key, values in choices.items()}
        instance = make_instance(source, "BAI", seed=int(rng.integers(2**63)), **params)
        if np.greater(_shape_of(instance), self.shape).any():
            raise InputError(
                f"an instance has {_shape_of(instance)} tasks, arms and features, and the env's spaces {self.shape}; "
                "let only `num_tasks`, `num_arms` and `dim` set its sizes"
            )
        assert isinstance(instance, BAIInstance)
        return instance, one_of(self._levels)


def _choices(name: str, value: Any) -> list[Any]:
    choices = list(value) if isinstance(value, list | range) else [value]
    if not choices:
        raise InputError(f"`{name}` lists nothing to draw from; give one value or more")
    return choices


def _shape_of(instance: Instance) -> tuple[int, int, int]:
    if getattr(instance, "candidates", None) is not None or instance.pools is not None:
        raise InputError("this env pulls arms with Gaussian noise; give an instance without candidates or items")
    return instance.num_tasks, instance.num_arms, instance.dim
