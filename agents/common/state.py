"""State as plain arrays, which can be stored without pickle."""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np

from repbandit_gym.util.checks import Array


class Stateful:
    """An object whose `STATE` attributes, with its constructor's arguments, determine all that it does.

    Each of those is an array, a plain number or text, or another `Stateful`.
    """

    STATE: ClassVar[tuple[str, ...]] = ()

    def state(self) -> dict[str, Array]:
        """A copy of the state. The keys of a part start with its name and a dot."""
        arrays: dict[str, Array] = {}
        for name in self.STATE:
            value = getattr(self, name)
            if isinstance(value, Stateful):
                arrays |= {f"{name}.{key}": array for key, array in value.state().items()}
            else:
                arrays[name] = np.array(value)
        return arrays

    def restore(self, state: Mapping[str, Array], prefix: str = "") -> None:
        """Take the `state()` of an object that was built with the same arguments."""
        for name in self.STATE:
            if isinstance(part := getattr(self, name), Stateful):
                part.restore(state, f"{prefix}{name}.")
            else:
                array = np.array(state[prefix + name])
                setattr(self, name, array if array.ndim else array.item())
