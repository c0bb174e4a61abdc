"""Whether a run is within what its agent has proven."""

import contextlib
import math
import warnings
from collections.abc import Iterator
from typing import Any

import gymnasium as gym

from ..envs.core import RepBanditEnv, core_of
from ..interface.guarantees import VOID, assumptions_of, trusted_rank
from ..interface.registry import describe_agent
from ..util.errors import AssumptionWarning


def guarantee_on(agent: Any, env: gym.Env) -> str:
    """The agent's guarantee, or "proof void" if this env breaks an assumption of its proof.

    Every proof is taken to need linear means and a true noise level or range. An agent's `assumes` names the rest.
    """
    core, guarantee = core_of(env), describe_agent(agent)["guarantee"]
    if guarantee != "proven":
        return guarantee
    instance, problem, assumed = core.instance, core.problem, assumptions_of(agent, core.problem)
    rewards = core.simulator.model
    void = (
        (rewards.kind == "replay" and rewards.range is None)
        or instance.offsets is not None
        or ("gaussian" in assumed and rewards.kind != "gaussian")
        or ("one level" in assumed and not rewards.one_level)
        or ("rank" in assumed and instance.true_rank > trusted_rank(agent, problem))
        or ("diversity" in assumed and not _diverse(core, getattr(agent, "diversity", 1.0)))
    )
    return VOID if void else guarantee


def _diverse(core: RepBanditEnv, constant: float) -> bool:
    return core.problem.rank * core.instance.diversity >= (1 - 1e-9) * constant * core.problem.theta_bound**2


class WrapperWatch:
    """Notices when wrappers make what an agent observes differ from the pull that the env made.

    Attributes:
        changed: Whether they have.
    """

    def __init__(self, env: gym.Env) -> None:
        self._env, self._core, self.changed = env, core_of(env), False
        self._pulls: list[tuple[Any, float]] = []

    @contextlib.contextmanager
    def watching(self) -> Iterator[None]:
        """Record the pulls that reach the env under the wrappers."""
        own, step = vars(self._core), self._core.step
        before = {"step": step} if "step" in own else {}

        def recording(action: Any) -> Any:
            outcome = step(action)
            self._pulls.append((action, outcome[4].get("sample", outcome[1])))
            return outcome

        own["step"] = recording
        try:
            yield
        finally:
            del own["step"]
            own.update(before)

    def compare(self, action: Any, reward: Any) -> None:
        """Check what the agent is about to observe against the pulls since the last check."""
        pulls, self._pulls = self._pulls, []
        if self.changed:
            return
        same_action = len(pulls) == 1 and (pulls[0][0] is action or tuple(pulls[0][0]) == tuple(action))
        if not (same_action and math.isclose(pulls[0][1], reward, rel_tol=1e-6)):  # Single precision is no change.
            self.changed = True
            warnings.warn(
                f"a wrapper of {self._env} changes the {'rewards' if same_action else 'actions'}, so the agent does "
                "not observe the problem that it was told, and any proof is void; remove that wrapper",
                AssumptionWarning,
                stacklevel=4,
            )
