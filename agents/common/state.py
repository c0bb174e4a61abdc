"""State as plain arrays, which can be stored without pickle."""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np

from repbandit_gym.util.checks import Array


class Stateful:
    """An object whose `STATE` attributes, with its constructor's arguments, determine all that it does.

    Attributes:
        STATE: The names of the attributes to store. Each holds an array, a plain number, text, or another `Stateful`.
            The names become keys in stored studies, so renaming one changes the file format.
    """

    STATE: ClassVar[tuple[str, ...]] = ()

    def state(self) -> dict[str, Array]:
        """A copy of the state. The keys of a nested `Stateful` start with its attribute's name and a dot."""
        arrays: dict[str, Array] = {}
        for name in self.STATE:
            value = getattr(self, name)
            if isinstance(value, Stateful):
                arrays |= {f"{name}.{key}": array for key, array in value.state().items()}
            else:
                arrays[name] = np.array(value)
        return arrays

    def restore(self, state: Mapping[str, Array], prefix: str = "") -> None:
        """Take over the state of an object that was built with the same arguments.

        Args:
            state: What that object's `state()` returned. Other keys are ignored.
            prefix: What this object's keys start with, if it was stored as a part of another.
        """
        for name in self.STATE:
            current = getattr(self, name)
            if isinstance(current, Stateful):
                current.restore(state, f"{prefix}{name}.")
            else:
                array = np.array(state[prefix + name])
                setattr(self, name, array if array.ndim else array.item())
