"""Access to the truth, for agents named Oracle."""

from repbandit_gym.instances.base import Instance
from repbandit_gym.util.errors import InputError


class Oracle:
    """Mixin for an agent that is shown the instance. `rb.run` calls `reveal` before `reset`."""

    _truth: Instance | None = None

    def reveal(self, instance: Instance) -> None:
        """Take the instance that the next run is on."""
        self._truth = instance

    @property
    def truth(self) -> Instance:
        """The revealed instance."""
        if self._truth is None:
            raise InputError(f"{type(self).__name__} needs the truth; call reveal(env.unwrapped.instance) before reset")
        return self._truth
