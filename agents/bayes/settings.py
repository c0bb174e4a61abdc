"""The tuned numbers of the Bayesian agents.

`tests/benchmarks/settings.py` shows what changing each one does. Tables of prior weights, limits of memory and guards
against rounding stay beside the code that needs them.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class BayesSettings:
    """The settings of BayesRepBAI. BayesRepBPI has the same prior and pace."""

    # --- The prior.

    # More factors fit richer structure, but a sweep's time grows with the square of their number or faster.
    max_factors: int = 12
    # A factor is kept if it adds this much to the log-likelihood. Less would keep noise, and more would miss weak
    # factors.
    min_log_likelihood_gain: float = 3.0
    # The first scales are their prior's scale divided by this.
    initial_shrinkage: int = 8
    # The prior is learned from at most this many tasks. More would cost time, and teach little.
    most_tasks: int = 1500
    # The prior is sampled again when the pulls have grown by this factor.
    relearn_growth: float = 1.15
    # The prior chance of an exactly low rank. A larger one saves pulls where the rank is exact, and errs more
    # elsewhere.
    max_chance_of_exact_rank: float = 0.75
    # That chance falls to 0 at this delta, because the agent would otherwise stop on the belief alone.
    delta_without_exact_rank: float = 0.02
    # How many times wider than the arms' differences a prior must be to leave a task's level free.
    wide_constant: float = 4.0
    # A one-hot arm needs this many tasks for each factor, which else would fit the tasks' own parts.
    tasks_a_loading: int = 4
    # With few tasks, much of the doubt about a one-hot arm is about the prior, and the noise of few draws overstates
    # it. So a run that stops takes this many draws over the number of tasks, up to a limit. More are slower.
    draws_times_tasks: int = 2000
    most_draws: int = 32
    # The factor by which each reward lowers the doubt whether the noise has any scale.
    doubt_left_by_a_reward: float = 0.5

    # --- The noise.

    # The degrees of freedom that say that an arm is as noisy as any other, and that a task is. More pools more.
    arm_weight: int = 6
    task_weight: int = 6
    # A variance that rests on f degrees of freedom is raised by this over f, for Student's tails.
    student_margin_of_a_task: int = 6
    student_margin_of_a_cell: int = 2
    # The degrees of freedom from which repeated rewards outweigh a guess from totals.
    freedom_to_see_noise: int = 10
    # Until a cell has been repeated, this part of the variance that tasks and arms leave unexplained counts as noise.
    # More trusts what the other tasks say of an arm, and less trusts its one result.
    guessed_noise_share: float = 1 / 3
    guessed_noise_share_when_stopping: float = 0.5  # Too low a guess could end such a run.
    # A stated level is set aside if the cells' variances miss it by this much on average, in squared standard errors,
    # and by this many times what chance adds to their sum.
    max_misfit: float = 1.2
    misfit_by_chance: int = 7

    # --- Unseen extremes.

    # The number of cells that are expected to jump to each end of the range, before any is seen to. More is safer with
    # few cells, and costs pulls of every leader.
    prior_jumping_cells: float = 0.2
    # A cell has jumped if its scatter is this many times the typical, and shows jumps of this part of the range.
    jump_to_typical_scatter: int = 16
    least_jump: float = 0.15
    # The rate from which the size of a cell's jumps is inferred, since totals cannot tell rate and size apart.
    usual_rate: float = 0.2
    # Jumps across the range are rare if they leave a variance below this part of its square.
    rare_variance: float = 0.03
    # After n pulls, a cell that can jump has done so with about the probability n / (n + this).
    pulls_to_see_a_jump: int = 3
    # How alike arms, and tasks, are in their proneness to jumps. Less clears one sooner that has shown none.
    proneness_shape: float = 0.5

    # --- The effects of rounds and of items.

    # Effects of rounds are taken to exist once their log-likelihood has gained this much on that of none. Less acts
    # sooner, and more often on chance.
    evidence_needed: float = 5.0
    # The estimates count as Student's with these degrees of freedom, so that one odd task proves nothing.
    tail_freedom: int = 4
    # One miss on an easy item is far less telling than a Gaussian takes it to be. So the variance of 0/1 rewards on n
    # items is raised by this over n. Only a run that must be sure needs that, and more so if it works alone.
    few_items_margin: int = 2
    few_items_margin_alone: int = 8
    # The items that say that effects and noise are of one size.
    prior_items: int = 2

    # --- Stopping at delta.

    # The agent stops at delta over this, since the model is never quite right. More is safer, and costs pulls.
    safety_factor: int = 2
    # Fewer tasks than this get no more risk each than this many would, or one of many looks would meet it by chance.
    few_tasks: int = 8
    # A task's batch as a part of its pulls so far, near its goal and far from it. More saves time, and overshoots more.
    growth_near: float = 0.12
    growth_far: float = 0.35
    # A task is far from its goal while its risk is this many times its even share of the allowed risk.
    far_from_the_goal: int = 300
    # The next batch leaves out tasks whose risks sum to this part of what is allowed. The rest is room for their drift.
    risk_left_alone: float = 0.8

    # --- Choosing batches.

    # The chunks that a task's batch is chosen in: one for each arm, within these limits. More are finer, and slower.
    least_chunks: int = 8
    most_chunks: int = 40
    # Over all rounds of a budget, the fewest chunks that a task's pulls are chosen in.
    chunks_over_all_rounds: int = 96
    # The part of a task's share of the pulls left that one rival can hope for. Less gives up on close calls sooner.
    rivals_share: float = 0.04
    # A task with less than this part of the usual earlier observations counts as new.
    newcomers_share: float = 0.1
    # In the first half of a budget, up to this part of the pulls is spread over the arms by their ranks. It is
    # scaled by the share of the arms that a round's chunks leave out. Less trusts the model more.
    floor_share: float = 0.7
    # The least size of a round where its results share an effect. Larger rounds compare arms better, and adapt less.
    pulls_a_cell_under_effects: float = 0.6
    # For the mean regret, a round is this part of the pulls so far. The first has this many pulls of each arm over all
    # tasks, and this many more for each task, but at most one of each cell.
    growth_for_the_mean: float = 0.2
    first_pulls_an_arm: int = 40
    first_pulls_a_task: int = 3
    # For one arm over all tasks, the first round has this many pulls of each arm.
    first_pulls_overall: int = 16
    # The expected mean regret is raised by this factor, since an error of the prior is one of all tasks alike.
    regret_safety_factor: float = 1.2


SETTINGS = BayesSettings()
