"""Training LearnedRepBAI: its inference by supervision on the simulator's truth, and then its allocation by PPO.

Importing this module loads torch.
"""

import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from sb3_contrib import MaskablePPO
from sb3_contrib.common.maskable.policies import MaskableActorCriticPolicy
from stable_baselines3.common.vec_env import VecExtractDictObs, VecNormalize
from torch import nn
from tqdm import tqdm

from .cells import CELL_INPUTS, LOG_RANGE, SHARPNESS, cells_of
from .families import Families
from .sb3_vector import SB3VectorEnv
from .shared_envs import SharedBAIVectorEnv
from .sharing import NUM_SPECTRUM_INPUTS, Evidence, Network, fit_prior, output_of
from .weights import Weights

_FAMILIES = ["random", "random", "approximate-rank", "weak-diversity"]
_LEVELS = [0.25, 0.5, 1.0, 2.0]
_NUM_TASKS = (3, 5, 10, 20, 40, 60)
_DIMS = (3, 4, 6, 8)
_NUM_ARMS = (6, 10, 16)
_WIDTH = 16
_INSTANCES_A_BATCH = 12
_ROUNDS_SEEN = (1, 3, 7, 15)  # The rounds of the greedy rule after which the inference is trained.
# For each step of PPO, so many batches of instances are drawn, and so many updates of the inference are made.
_BATCHES_A_STEP = 1 / 2000
_UPDATES_A_STEP = 1 / 200
_PPO_SIZES = {"num_tasks": [6, 12], "num_arms": [6, 8], "dim": [4, 6], "rank": [2, 3]}
_PPO_SETTINGS = {"n_steps": 128, "batch_size": 1024, "n_epochs": 2, "learning_rate": 1e-3, "gamma": 0.95}
_NUM_ENVS = 64


class Example(NamedTuple):
    """The arms, pulls and sums of rewards of several instances of one size, and their true means, as tensors."""

    arms: Any
    counts: Any
    sums: Any
    truth: Any


def learn(path: Path, steps: int, seed: int, progress: bool) -> None:
    """Train both networks, with so many pulls for PPO and in proportion for the inference, and save them."""
    rng = np.random.default_rng(seed)
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        batches = tqdm(range(max(round(steps * _BATCHES_A_STEP), 1)), "instances", disable=not progress)
        examples = [example for _ in batches for example in _examples(rng)]
        updates = tqdm(range(max(round(steps * _UPDATES_A_STEP), 1)), "inference", disable=not progress)
        inference = _learn_inference(
            [examples[index] for index in rng.integers(len(examples), size=len(updates))], updates
        )
        with tempfile.TemporaryDirectory() as folder:
            Weights(inference, _as_arrays(_new_network(len(CELL_INPUTS)))).save(Path(folder, "inference.npz"))
            allocation = _learn_allocation(Path(folder, "inference.npz"), steps, seed)
    Weights(inference, allocation).save(path)


def _new_network(num_inputs: int) -> Any:
    """Make a network whose output starts at 0, so that training begins from the rule that it corrects."""
    hidden = torch.randn(num_inputs, _WIDTH) / num_inputs**0.5
    parts = {"hidden": hidden, "bias": torch.zeros(_WIDTH), "out": torch.zeros(_WIDTH), "offset": torch.zeros(())}
    return nn.ParameterDict(parts)


def _as_arrays(network: Any) -> Network:
    return {name: part.detach().double().numpy() for name, part in network.items()}


def _examples(rng: np.random.Generator) -> list[Example]:
    """Draw instances of one size, and let the greedy rule pull the more doubtful half of their tasks in each round."""
    num_tasks, dim, num_arms = (int(rng.choice(sizes)) for sizes in (_NUM_TASKS, _DIMS, _NUM_ARMS))
    sizes = {"num_tasks": num_tasks, "dim": dim, "num_arms": num_arms, "rank": [2, 2, min(3, dim), dim]}
    families = Families(_FAMILIES, _LEVELS, sizes)
    drawn = [families.draw(rng) for _ in range(_INSTANCES_A_BATCH)]
    arms = np.array([instance.features[0] for instance, _ in drawn])
    truth = np.array([instance.means / level for instance, level in drawn])
    counts = np.zeros(truth.shape)
    sums = np.zeros(truth.shape)
    pulls_at_once = rng.choice([2, 4, 16])
    examples = []
    for round_number in range(max(_ROUNDS_SEEN) + 1):
        posterior = fit_prior(arms, counts, sums).posterior(Evidence.of(arms, counts, sums))
        inputs = cells_of(arms, *posterior, counts, np.ones(truth.shape, dtype=bool), np.zeros(len(arms))).inputs
        scores = LOG_RANGE * inputs[..., 0] + rng.gumbel(size=truth.shape) / SHARPNESS
        best = scores.max(axis=2, keepdims=True)
        pulls = pulls_at_once * ((scores == best) & (best >= np.median(best, axis=1, keepdims=True)))
        counts = counts + pulls
        sums = sums + pulls * truth + np.sqrt(pulls) * rng.standard_normal(truth.shape)
        if round_number in _ROUNDS_SEEN:
            examples.append(Example(*map(torch.from_numpy, (arms, counts, sums, truth))))
    return examples


def _learn_inference(examples: list[Example], progress: Iterable[int]) -> Network:
    """Raise the posterior's density of the true means, each less its task's average."""
    network = _new_network(NUM_SPECTRUM_INPUTS).double()
    optimiser = torch.optim.Adam(network.parameters(), lr=0.01)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, len(examples))
    for _, (arms, counts, sums, truth) in zip(progress, examples, strict=True):
        prior = fit_prior(arms, counts, sums, network, xp=torch)
        thetas, covariances = prior.posterior(Evidence.of(arms, counts, sums), torch)
        centred = arms - arms.mean(1, keepdim=True)
        errors = thetas @ centred.mT - (truth - truth.mean(2, keepdim=True))
        variances = ((centred[:, None] @ covariances) * centred[:, None]).sum(3)
        optimiser.zero_grad()
        (errors**2 / variances + variances.log()).mean().backward()
        nn.utils.clip_grad_norm_(network.parameters(), 1.0)
        optimiser.step()
        schedule.step()
    return _as_arrays(network)


class _CorrectedScores(nn.Module):
    """Gives the actor each cell's corrected log usefulness, and the critic the mean of the cells' embeddings."""

    def __init__(self, num_cells: int) -> None:
        super().__init__()
        self.latent_dim_pi = num_cells
        self.latent_dim_vf = _WIDTH
        self.correction = _new_network(len(CELL_INPUTS))
        self.critic = nn.Sequential(nn.Linear(len(CELL_INPUTS), _WIDTH), nn.Tanh())

    def forward_actor(self, observations: Any) -> Any:
        cells = observations.reshape(len(observations), -1, len(CELL_INPUTS))
        return SHARPNESS * (LOG_RANGE * cells[..., 0] + output_of(self.correction, cells, torch))

    def forward_critic(self, observations: Any) -> Any:
        return self.critic(observations.reshape(len(observations), -1, len(CELL_INPUTS))).mean(dim=1)

    def forward(self, observations: Any) -> tuple[Any, Any]:
        return self.forward_actor(observations), self.forward_critic(observations)


class _CorrectionPolicy(MaskableActorCriticPolicy):
    """The same network scores every cell, so the policy is equivariant in the tasks and in the arms."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.action_net = nn.Identity()

    def _build_mlp_extractor(self) -> None:
        self.mlp_extractor = _CorrectedScores(int(self.action_space.n))


def _learn_allocation(inference: Path, steps: int, seed: int) -> Network:
    arguments: dict[str, Any] = {"noise_std": _LEVELS, "posterior": True, "shaping": True, **_PPO_SIZES}
    envs = SB3VectorEnv(SharedBAIVectorEnv(_NUM_ENVS, _FAMILIES, weights=inference, **arguments))
    scaled = VecNormalize(VecExtractDictObs(envs, "cells"), norm_obs=False, gamma=_PPO_SETTINGS["gamma"])
    model = MaskablePPO(_CorrectionPolicy, scaled, seed=seed, device="cpu", **_PPO_SETTINGS).learn(steps)
    return _as_arrays(model.policy.mlp_extractor.correction)
