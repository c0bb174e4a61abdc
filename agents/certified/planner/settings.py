"""The tuned numbers of the certified agents. They decide how many pulls a run takes, and nothing of its guarantee.

`tests/benchmarks/settings.py` shows what changing each one does. Limits of memory and guards against rounding stay
beside the code that needs them.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class BestArmSettings:
    """The settings of CertifiedRepBAI."""

    # --- Fresh draws. Larger batches overshoot more, and smaller ones take more round trips.

    # A task's smallest batch, as a part of its pulls so far.
    min_growth: float = 0.02
    # A task's largest batch, as a part of its pulls so far.
    max_growth: float = 0.5
    # A task's batch, as a part of the pulls that it is forecast to need.
    stride: float = 0.5
    # A task has stalled while some rival's margin is within this many standard deviations of zero.
    stalled_deviations: int = 2
    # The part of a stalled task's pulls that is spread over all arms. More finds a wrongly beaten best arm sooner.
    second_chance: float = 0.04
    # The pulls that a cell's earlier observations count as. They are few, as those may be biased.
    most_earlier: int = 30
    # The updates of a design for one batch. More cost time, and gain little.
    design_steps: int = 6
    # No rival is planned as needing less than this, so that one that is all but beaten still gets pulls.
    least_need: float = 0.1

    # --- Sharing a subspace. CertifiedRepBPI ends its stage 1 by the same rule.

    # The tasks that a forecast samples. More make it steadier and slower.
    forecast_tasks: int = 64
    # A forecast's costs are cut back to this quantile, as noise makes a few easy tasks look very hard.
    trimming_quantile: float = 0.95
    # More common pulls must bring the forecast total below this part of what it is now. Nearer 1, noise
    # prolongs stage 1.
    worthwhile_cost: float = 0.99
    # Sharing looks hopeless while it is forecast to cost more than this part of working alone.
    hopeless_cost: float = 0.9
    # A hopeless forecast may be noise, so stage 1 goes on until it has cost this part of working alone. More finds
    # weaker subspaces, and wastes more where there is none.
    look_patience: float = 0.05
    # The part of the tasks inside the subspace that are taken for outliers, and work alone. More catches nearer
    # outliers.
    false_outliers: float = 0.002
    # A bias that a batch measures is forecast to be as large as a proven one for this multiple of the task's length.
    measuring_cost: float = 1.3
    # Tasks share only if that is forecast to cost less than this part of working alone. Nearer 1, noise decides.
    worthwhile_sharing: float = 0.95
    # A task gives up on the subspace when its pulls in stage 2 pass half of all its pulls plus this multiple of what it
    # would still need alone. Less gives up on slow tasks that would have finished, and more prolongs a lost bet.
    sharing_patience: int = 10
    # Shared batches are sized for margins of at least this many deviations. At 1, high dimensions cost a tenth more.
    deviations_in_the_subspace: float = 2
    # The part of a measuring batch that is spread over all directions of the subspace. More measures the length better,
    # and leaves less for the rivals.
    even_part: float = 0.2
    # The variance of its estimate that a measuring batch aims for, as a part of the squared length. Less gives a
    # tighter outside norm, and takes larger batches.
    relative_length_variance: float = 0.2

    # --- Bets on the dependence among the tasks.

    # `max_growth`, in terms of a lead's precision.
    dependent_growth: float = 0.8
    # A round, or a single bet, leans on the others if that is forecast to cost less than this part of working alone.
    worthwhile_dependence: float = 0.95
    # Stage 1 ends for these bets if they are forecast to cost less than the best that it offers. Its own forecasts are
    # too low the further they reach, so each is multiplied by this power of its growth.
    optimism_of_growth: float = 0.15
    # The rounds for which such a forecast counts the least common pulls.
    forecast_rounds: int = 10
    # The weakest direction must have this multiple of the squared singular value that noise alone would give.
    least_strength: float = 2
    # New weights must lower the others' variance by this factor.
    gain_for_new_weights: float = 1.3
    # A design takes the others to be noisier by this times the evidence sought, over the common pulls' signal.
    hedge_surcharge: float = 1
    # What a stake may risk at a wrong g, as a part of the common pulls' signal in its weakest direction.
    largest_risk: float = 0.08
    # A task bets alone once all data gives this multiple of the evidence needed, and its bets still have not.
    overdue_evidence: float = 6
    # The updates of the common and own pulls for one batch.
    common_design_steps: int = 16

    # --- Fresh draws in a range.

    # `max_growth` and `stride` are smaller here, since the variances have to be learned too.
    max_growth_in_a_range: float = 0.25
    stride_in_a_range: float = 0.3
    # A task is bet on as having 0/1 rewards if its scatter is at least this part of what theirs would be. That bet is
    # the better near 0/1 rewards, and gains nothing from a smaller variance.
    binary_scatter: float = 0.6
    # The degrees of freedom that a task's pooled variance gives to that of 0/1 rewards, so that it is never zero.
    binary_prior_freedom: float = 0.25
    # The degrees of freedom that each arm's variance gives to its task's pooled one. More is steadier, and adapts
    # later.
    pooled_prior_freedom: int = 3
    # A guessed mean stays this many pulls' worth away from 0 and 1. Less stakes more on a run of equal rewards.
    end_pulls: float = 0.25

    # --- One arm over all tasks.

    # A round's pulls of an arm, as a part of those so far and at least. More saves round trips, and overshoots more.
    overall_growth: float = 0.2
    least_overall_round: int = 6

    # --- Items.

    # A task's fresh items, as a part of those so far. More saves round trips, and overshoots more.
    least_item_growth: float = 0.05
    most_item_growth: float = 0.3
    # The pairs of rewards that a pooled guess counts for in a rival's own mean squared difference.
    pooled_pulls: int = 8
    # A challenger takes the lead when it is ahead by so many deviations. Each change loses the credit for epsilon.
    deviations_to_lead: float = 0.3
    # In an endless supply, an arm that was beaten, perhaps by mischance, leads again at so many deviations ahead.
    deviations_to_return: int = 3

    # --- The mean regret: references and attempts.

    # With at most so many tasks and no budget, each task is proven by itself. Lemma 11 can then cost twice as much.
    few_tasks: int = 8
    # The multiples of epsilon that a proposer is asked for. Less leaves the proof more room, and costs the proposer
    # more pulls. Answers that the proof may still mend need not be as good as those that it must keep.
    kept_answers: float = 0.7
    first_guesses: float = 1.15
    # The part of a budget that a proposer, or even batches, may spend on finding the references.
    budget_to_learn: float = 0.25
    # The sampler starts on all of a proposer's data at once, and needs so many fits to settle before anything is
    # staked.
    first_fits: int = 4
    # When an attempt's stakes are spent, its rate is raised by this factor, but only so often.
    rate_growth: float = 1.3
    most_raises: int = 7
    most_rounds_at_a_rate: int = 50
    # An even batch for the guide, as a part of the pulls so far.
    learning_growth: float = 0.2
    # The part of the budget left that a plan may take. The rest is for repairs.
    budget_to_plan: float = 0.8

    # --- The mean regret: one round. Its words are those of `regret_round.py`.

    # The posterior deviations that are taken off a lead before it is bet on with Kelly's stakes.
    caution: float = 1.4
    # Each round takes this part of what a rival needs. Less adapts better, and takes more round trips.
    stake_stride: float = 0.25
    # The same for a repair.
    kelly_stride: float = 0.4
    # The part of Kelly's stake that a repair takes, in case the lead is smaller than it seems.
    kelly_share: float = 0.8
    # A repair is taken to cost this many times its expected pulls, since one that goes wrong loses for good.
    repair_surcharge: float = 3.0
    # With many tasks eta is tiny, and Kelly's stakes would risk far more than a repair is to win. So a repair is sized
    # as if eta were at least this over the aim, and its stakes are scaled down to match.
    least_repair_rate: float = 0.1
    # The last part of a rival's stake, which is placed at once.
    last_share: float = 0.15
    # At the highest price, a tie is measured to a deviation s of this multiple of the aim.
    finest: float = 1.2
    # With few tasks s is smaller, so that a bet's own penalty, eta s^2 / 2, is at most this part of the aim. Otherwise
    # a run with a tie would never end.
    penalty_share: float = 0.27
    # At the lowest price, s is so many times larger.
    coarsest_to_finest: int = 2
    # Many close rivals can put the aim far out of reach at that highest price. While stakes are left, the price may
    # then rise by up to this factor, until the forecast misses by only this part of the aim, which a higher rate can
    # mend.
    most_markup: int = 100
    slack_for_a_markup: float = 0.05
    # No lead is measured more finely than this part of s.
    finest_of_a_rival: float = 0.05
    # Twice the least that a repair sets out to win. Less takes many small rounds.
    least_repair: float = 0.5
    # In a range, a bet pays for how far one reward can fall, as if its variance were larger by this times span times
    # lead.
    downside: float = 0.8
    # The largest stake on one reward, scaled to [0, 1]. Beyond it, a bet loses far more than its variance suggests.
    most_stake_a_reward: float = 0.5
    # A bound on an unknown variance that is larger than this multiple will soon fall.
    most_bound_to_estimate: int = 4
    # Keeps a guessed mean away from the ends of the range, as a part of it.
    least_end_distance: float = 0.02
    # With features, an arm whose part of a design is fewer pulls is left out.
    least_pulls_of_an_arm: float = 0.2
    # A task's fewest fresh items in a round, as a part of those so far. Fewer take more round trips.
    least_item_growth_for_the_mean: float = 0.12


@dataclass(frozen=True)
class PolicySettings:
    """The settings of CertifiedRepBPI."""

    # --- Testing policies, and choosing a stream.

    # The contexts that are sampled to forecast pulls, and to screen tasks for a proposal. More are steadier and slower.
    forecast_contexts: int = 32
    rough_contexts: int = 64
    screening_contexts: int = 256
    # A rough bound is raised to this part of what the last closer look found, and by at most this factor. More of
    # either would save time, and could put off a test that would pass.
    corrected_part: float = 0.75
    largest_correction: int = 10
    # A policy is tested if it would pass with this part of the bound that it has on the screening's sample.
    optimism: float = 0.9
    # The width that the shared stream's bound on a length is forecast to have, in standard errors of stage 1.
    length_margin: float = 3.0
    # A task gives up on the shared stream after this multiple of the pulls that its own stream is forecast to take.
    # Less gives up on slow tasks that would have finished, and more prolongs a wrong forecast.
    sharing_patience: int = 2
    # Common pulls count towards the own stream, so stage 1 wastes nothing until it has cost about this part of that
    # stream.
    look_patience: float = 0.25
    # A task on the shared stream chooses again after every so many looks. Fewer would only take more time.
    looks_per_choice: int = 3

    # --- Forecasting a stream's pulls.

    # The length of a rehearsal of the sampling rule, for each dimension. More is steadier and slower.
    rehearsed_pulls_per_dimension: int = 50
    # The joint bound is compared with the separate ones at this part of the pulls that those need, on so many tasks.
    calibration_part: float = 0.4
    calibration_tasks: int = 8
    # The ratio of the two is taken to be at least this, since a few tasks may be lucky.
    least_shrinkage: float = 0.1
    # The part of epsilon that a mean bound must reach to pass a test. The rest pays for the contexts' unknown
    # distribution.
    passing_part: float = 0.7

    # --- The mean regret.

    # A task advances if its bound for each pull of its next look is at least this part of that of all tasks together.
    # More follows the best order more closely, in smaller rounds, which give a test fewer contexts.
    least_relative_gain: float = 0.8
    # Far from the end, a policy is tested only if it seems to have this part of the task's bound, or less. Each test
    # takes time, and leaves less of delta for the later ones.
    early_improvement: float = 0.4
    # With continuous contexts, all policies are tested once the forecast is within this factor of epsilon. A test reads
    # more contexts the lower the bounds are, so the forecast stays too high until the bounds have come down.
    continuous_margin: float = 1.5
    # A round takes at most this part of what is left of a budget, so that a later round can test its policies.
    budget_part: float = 0.6
    # The end of a budget is near once this part of it is spent.
    late_budget_part: float = 0.5


SETTINGS = BestArmSettings()
POLICY_SETTINGS = PolicySettings()
