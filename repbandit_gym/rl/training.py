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
"""The algorithms that `train` offers, with the package of each."""
ATTRIBUTE = "repbandit"
"""The attribute of a model, saved with it, that says what it was trained on."""
FORMAT_VERSION = 1
"""The version of the observation's layout and meaning."""

# The envs that are stepped side by side. More make larger batches for the network, and fewer updates.
_NUM_ENVS = 16
# Shaping pays for a pull at once, so the learner looks only a few pulls ahead. That biases it towards greed, but
# without it the critic must learn the whole potential, and the policy exploits the critic's errors.
_DISCOUNT = 0.5
# Where the algorithms depart from the defaults of stable-baselines3.
_PPO_SETTINGS = {"n_steps": 256, "batch_size": 512, "n_epochs": 4, "learning_rate": 3e-3}
_SETTINGS: dict[str, dict[str, Any]] = {
    "PPO": _PPO_SETTINGS,
    "MaskablePPO": _PPO_SETTINGS,
    "A2C": {"normalize_advantage": True},
    "DQN": {"buffer_size": 100_000},
}

# A saved model does not name its algorithm. The algorithm is the first one here whose telltale word is among the
# model's keys, or in the modules of its classes.
_TELLTALE_WORDS = {
    "MaskablePPO": "maskable",
    "RecurrentPPO": "recurrent",
    "QRDQN": "qrdqn",
    "TRPO": "cg_max_steps",
    "DQN": "exploration_rate",
    "PPO": "clip_range",
    "A2C": "gae_lambda",
}


def _algorithm_class(name: str) -> Any:
    package = import_extra(ALGORITHMS.get(name, "sb3_contrib"), "sb3")
    return getattr(package, name)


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

    Returns:
        The path of the saved model.
    """
    learner = _algorithm_class(checks.one_of("algorithm", algorithm, ALGORITHMS))
    path = Path(os.fspath(out).removesuffix(".zip") + ".zip")
    steps = checks.whole("steps", steps)
    seed = checks.whole("seed", seed, 0, 2**32 - 1)
    import_extra("sb3_contrib", "sb3")

    envs = _training_envs(env_id, env_params)
    core = core_of(envs.envs[0])
    assert isinstance(core, EpisodicEnv)
    problem = core.problem
    if not problem.complete and algorithm != "MaskablePPO":
        raise InputError(f'{algorithm} would pull unavailable arms; use MaskablePPO, or missing="complete"')
    path.parent.mkdir(parents=True, exist_ok=True)

    policy_settings = _policy_settings(algorithm, problem.num_tasks)
    model = learner(env=envs, gamma=_DISCOUNT, seed=seed, device="cpu", **policy_settings, **_SETTINGS[algorithm])
    trained_on = {
        "format_version": FORMAT_VERSION,
        "env": env_id,
        "shape": [problem.num_tasks, problem.num_arms],
        "stops": core.stops,
    }
    setattr(model, ATTRIBUTE, trained_on)
    try:
        _learn(model, steps, progress)
    except KeyboardInterrupt:
        _save(model, path)
        raise
    _save(model, path)
    return path


def train_learned(out: str | os.PathLike[str], *, steps: int = 400_000, seed: int = 0, progress: bool = False) -> Path:
    """Train the weights of LearnedRepBAI, and save them. Those that are shipped were trained with the defaults.

    Args:
        out: The file to write. The ending .npz is added if it lacks that.
        steps: Pulls for PPO to train on. The inference is trained for a time in proportion.
        seed: Seeds the learners and the instances.
        progress: Show progress bars.

    Returns:
        The path of the file.
    """
    path = Path(os.fspath(out).removesuffix(".npz") + ".npz")
    steps = checks.whole("steps", steps)
    seed = checks.whole("seed", seed, 0, 2**32 - 1)
    import_extra("sb3_contrib", "sb3")
    path.parent.mkdir(parents=True, exist_ok=True)
    import_extra(f"{__package__}.learning", "sb3").learn(path, steps, seed, progress)
    return path


def sb3_vector_env(num_envs: int, **arguments: Any) -> Any:
    """Make the native vector env of `RepBAI-Shared-v0` for stable-baselines3, with flat actions and with masks."""
    adaptor = import_extra(f"{__package__}.sb3_vector", "sb3").SB3VectorEnv
    return adaptor(gym.make_vec("RepBAI-Shared-v0", num_envs, **arguments))


def _training_envs(env_id: str, env_params: dict[str, Any]) -> Any:
    """A vector env of stable-baselines3, with flat actions, masks and by default shaped rewards."""
    from stable_baselines3.common.vec_env import DummyVecEnv

    if "-Fixed" not in env_id:
        raise InputError(f"{env_id} rewards the sample, not the answer; train on an id such as RepBAI-FixedBudget-v0")
    params: dict[str, Any] = {"shaping": True} | env_params

    def make_env() -> gym.Env:
        return ActionMask(FlatAction(gym.make(env_id, **params)))

    return DummyVecEnv([make_env] * _NUM_ENVS)


def _policy_settings(algorithm: str, num_tasks: int) -> dict[str, Any]:
    """The arguments that choose a learner's network."""
    from .policy import CellPolicy, MaskableCellPolicy

    if algorithm == "DQN":  # The cell policies are actor-critic ones.
        return {"policy": "MlpPolicy"}
    policy = MaskableCellPolicy if algorithm == "MaskablePPO" else CellPolicy
    return {"policy": policy, "policy_kwargs": {"num_tasks": num_tasks}}


def _learn(model: Any, steps: int, progress: bool) -> None:
    from tqdm import tqdm

    with tqdm(total=steps, unit="step", disable=not progress) as bar:

        def count_steps(*_: Any) -> bool:
            bar.update(min(_NUM_ENVS, steps - bar.n))
            return True  # False would end the training.

        model.learn(steps, callback=count_steps)


def _save(model: Any, path: Path) -> None:
    """Save a model. A failure while writing leaves any older model at that path whole."""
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
    version = data.get(ATTRIBUTE, {}).get("format_version", FORMAT_VERSION)
    if version > FORMAT_VERSION:
        raise InputError(f"{path} has format version {version}, from a later release; upgrade repbandit-gym")
    algorithm = _algorithm_that_saved(data)
    if algorithm is None:
        raise InputError(f"{path} is from none of {', '.join(_TELLTALE_WORDS)}; load it yourself, and pass the model")
    return _algorithm_class(algorithm).load(file, device="cpu")


def _algorithm_that_saved(data: dict[str, Any]) -> str | None:
    """The name of the algorithm behind the `data` entry of a model's archive, or None if it is unknown."""
    words = list(data)
    for key in ("policy_class", "rollout_buffer_class"):
        saved_class = data.get(key)
        if isinstance(saved_class, dict):
            words.append(str(saved_class.get("__module__")))
    text = " ".join(words).lower()
    for algorithm, telltale in _TELLTALE_WORDS.items():
        if telltale in text:
            return algorithm
    return None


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
    torch = import_extra("torch", "sb3")
    numpy_state = np.random.get_state()  # noqa: NPY002
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        np.random.seed(seed)  # noqa: NPY002
        try:
            yield
        finally:
            np.random.set_state(numpy_state)  # noqa: NPY002
