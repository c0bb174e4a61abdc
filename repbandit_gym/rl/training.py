"""Training and loading stable-baselines3 policies. Needs the extra `sb3`."""

import contextlib
import io
import json
import os
import pickle
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from ..envs.core import core_of
from ..util import checks
from ..util.errors import InputError, import_extra
from ..util.files import replacing
from ..util.loading import require_trust
from .episodic import EpisodicEnv
from .wrappers import ActionMask, FlatAction

ALGORITHMS = {
    "PPO": "stable_baselines3",
    "A2C": "stable_baselines3",
    "DQN": "stable_baselines3",
    "MaskablePPO": "sb3_contrib",
}
ATTRIBUTE = "repbandit"
"""The attribute of a model, saved with it, that says what it was trained on."""
FORMAT_VERSION = 1
"""The version of the observation's layout and meaning."""

_COPIES = 16
# Shaping pays for a pull at once, so the learner looks only a few pulls ahead. That biases it towards greed, but
# without it the critic must learn the whole potential, and the policy exploits the critic's errors.
_DISCOUNT = 0.5
_PPO = {"n_steps": 256, "batch_size": 512, "n_epochs": 4, "learning_rate": 3e-3}
_SETTINGS: dict[str, dict[str, Any]] = {
    "PPO": _PPO,
    "MaskablePPO": _PPO,
    "A2C": {"normalize_advantage": True},
    "DQN": {"buffer_size": 100_000},
}


# A saved model does not name its algorithm. It is the first whose sign is among its keys or in its classes' names.
_SIGNS = {
    "MaskablePPO": "maskable",
    "RecurrentPPO": "recurrent",
    "QRDQN": "qrdqn",
    "TRPO": "cg_max_steps",
    "DQN": "exploration_rate",
    "PPO": "clip_range",
    "A2C": "gae_lambda",
}


def _algorithm(name: str) -> Any:
    return getattr(import_extra(ALGORITHMS.get(name, "sb3_contrib"), "sb3"), name)


def train(
    env_id: str,
    out: str | os.PathLike[str],
    *,
    algorithm: str = "PPO",
    steps: int = 400_000,
    seed: int = 0,
    progress: bool = False,
    **env_params: Any,
) -> Path:
    """Train a policy with flat actions and shaped rewards, and save it. Ctrl-C saves what there is.

    Args:
        env_id: One of the ids for reinforcement learning, such as "RepBAI-FixedBudget-v0".
        out: The file to write. The ending .zip is added if it lacks that.
        algorithm: "PPO", "A2C", "DQN" or "MaskablePPO".
        steps: Pulls to train on.
        seed: Seeds the learner and the envs.
        progress: Show a progress bar.
        **env_params: Arguments of the env.
    """
    learner, path = (
        _algorithm(checks.one_of("algorithm", algorithm, ALGORITHMS)),
        Path(f"{os.fspath(out).removesuffix('.zip')}.zip"),
    )
    steps, seed = checks.whole("steps", steps), checks.whole("seed", seed, 0, 2**32 - 1)
    import_extra("sb3_contrib", "sb3")
    from stable_baselines3.common.vec_env import DummyVecEnv
    from tqdm import tqdm

    from .policy import CellPolicy, MaskableCellPolicy

    if "-Fixed" not in env_id:
        raise InputError(f"{env_id} rewards the sample, not the answer; train on an id such as RepBAI-FixedBudget-v0")
    params: dict[str, Any] = {"shaping": True} | env_params
    envs = DummyVecEnv([lambda: ActionMask(FlatAction(gym.make(env_id, **params)))] * _COPIES)
    core = core_of(envs.envs[0])
    assert isinstance(core, EpisodicEnv)
    if not core.problem.complete and algorithm != "MaskablePPO":
        raise InputError(f'{algorithm} would pull unavailable arms; use MaskablePPO, or missing="complete"')
    path.parent.mkdir(parents=True, exist_ok=True)
    shape = [core.problem.num_tasks, core.problem.num_arms]
    policy = {"DQN": "MlpPolicy", "MaskablePPO": MaskableCellPolicy}.get(algorithm, CellPolicy)
    settings = _SETTINGS[algorithm] | ({} if algorithm == "DQN" else {"policy_kwargs": {"num_tasks": shape[0]}})
    model = learner(policy, envs, gamma=_DISCOUNT, seed=seed, device="cpu", **settings)
    setattr(model, ATTRIBUTE, {"format_version": FORMAT_VERSION, "env": env_id, "shape": shape, "stops": core.stops})
    with tqdm(total=steps, unit="step", disable=not progress) as bar:
        try:
            model.learn(steps, callback=lambda *_: bar.update(min(_COPIES, steps - bar.n)) or True)
        except KeyboardInterrupt:
            _save(model, path)
            raise
    _save(model, path)
    return path


def _save(model: Any, path: Path) -> None:
    """A failure while writing leaves any older model at that path whole."""
    archive = io.BytesIO()
    model.save(archive)
    with replacing(path) as file:
        file.write(archive.getvalue())


def load_model(path: str | os.PathLike[str]) -> Any:
    """Load a saved model of any of `ALGORITHMS`, or of RecurrentPPO, QRDQN or TRPO."""
    require_trust(path)
    import_extra("stable_baselines3", "sb3")
    file = Path(path) if Path(path).is_file() else Path(f"{path}.zip")
    try:
        with zipfile.ZipFile(file) as archive:
            data = json.loads(archive.read("data"))
    except (OSError, KeyError, ValueError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} is not a saved model ({error}); make one with `repbandit train`") from None
    if (version := data.get(ATTRIBUTE, {}).get("format_version", FORMAT_VERSION)) > FORMAT_VERSION:
        raise InputError(f"{path} has format version {version}, from a later release; upgrade repbandit-gym")
    classes = [data.get(key) for key in ("policy_class", "rollout_buffer_class")]
    text = " ".join([*data, *(str(own.get("__module__")) for own in classes if isinstance(own, dict))]).lower()
    if not (names := [name for name, sign in _SIGNS.items() if sign in text]):
        raise InputError(f"{path} is from none of {', '.join(_SIGNS)}; load it yourself, and pass the model")
    return _algorithm(names[0]).load(file, device="cpu")


def load_normalizer(source: Any) -> Any:
    """A `VecNormalize`, or the one that its `save` wrote to a file."""
    if isinstance(source, str | os.PathLike):
        require_trust(source)
        try:
            source = pickle.loads(Path(source).read_bytes())
        except (OSError, pickle.UnpicklingError, EOFError) as error:
            raise InputError(f"{source} is not a saved VecNormalize ({error}); write one with its `save`") from None
    if not hasattr(type(source), "normalize_obs"):
        raise InputError(f"vec_normalize={source!r} is no VecNormalize; pass one, or a saved one's path")
    return source


@contextlib.contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed the global generators that a policy samples from, and put their states back afterwards."""
    torch, state = import_extra("torch", "sb3"), np.random.get_state()  # noqa: NPY002
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        np.random.seed(seed)  # noqa: NPY002
        try:
            yield
        finally:
            np.random.set_state(state)  # noqa: NPY002
