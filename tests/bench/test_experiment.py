import pytest

import repbandit_gym as rb
from repbandit_gym.bench import bench, load_experiment

GOOD = """
runs = 20
seed = 0
[env]
id = "RepBAI-v0"
delta = 0.01
[sweep]
num_tasks = [10, 20]
[[agents]]
name = "DouExpDes"
[[agents]]
name = "IndRAGE"
label = "RAGE, tight"
params = { constants = "tight" }
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_the_plain_form(tmp_path, encoding):
    (tmp_path / "e.toml").write_text(GOOD, encoding=encoding)
    experiment = load_experiment(tmp_path / "e.toml")
    assert experiment.size == 80 and [cell.facts["num_tasks"] for cell in experiment.cells] == [10, 20]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("runs", "run", "unknown key 'run'; did you mean 'runs'"),
        ("runs = 20", "runs = 0", "runs=0"),
        ("delta", "delat", r"\[env\].*did you mean 'delta'"),
        ("num_tasks", "num_task", "sweep.*did you mean 'num_tasks'"),
        ("[10, 20]", "[10, -1]", "num_tasks=-1"),
        ("[10, 20]", "10", "list"),
        ("[10, 20]", "[10, 10.0]", "distinct"),
        ("delta = 0.01", "runs = 3", "top of the file"),
        ("delta = 0.01", "delta = [0.1]", r"to \[sweep\]"),
        ('"DouExpDes"', '"__main__:Mine"', "unknown class in __main__"),
        ("delta = 0.01", "num_tasks = 3", "both set and swept"),
        ("RepBAI-v0", "RepBAI-v1", "did you mean 'RepBAI-v0'"),
        ("RepBAI-v0", "RepBPI-v0", "agent 'DouExpDes'.*solves RepBAI"),
        ('"IndRAGE"', '"IndRage"', "number 2.*did you mean 'IndRAGE'"),
        ('"DouExpDes"', '"Uniform"', "budget"),
        ("label", "lable", "number 2.*did you mean 'label'"),
        ("constants", "constant", "did you mean 'constants'"),
        ('"tight"', '"tihgt"', "did you mean 'tight'"),
        ("RAGE, tight", "DouExpDes", "is taken"),
        ("seed = 0", "seed = ", "line 3"),
        ("seed = 0", 'lower_bound = "no"', "true or false"),
        ("delta = 0.01", 'instance = "gone.csv"', "no file"),
        ("seed = 0", 'mode = "fixed-budget"', "needs a budget"),
        ('name = "DouExpDes"', 'name = "DouExpDes"\nparams = { constants = "proof" }', "cannot finish"),
    ],
)
def test_faults_are_placed_before_any_run(tmp_path, old, new, message):
    (tmp_path / "e.toml").write_text(GOOD.replace(old, new))
    with pytest.raises(rb.InputError, match=f"e.toml: .*{message}"):
        bench(tmp_path / "e.toml", tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_sweeps_over_budgets_and_agent_parameters():
    agents = [{"name": "SubspaceODLinBAI", "sweep": {"fraction": [0.2, 0.8]}}]
    experiment = load_experiment({"env": {"id": "RepBAI-v0"}, "sweep": {"budget": [1000, 2000]}, "agents": agents})
    assert [cell.mode for cell in experiment.cells] == ["fixed-budget"] * 2
    assert tuple(experiment.cells[0].agents) == ("SubspaceODLinBAI (fraction=0.2)", "SubspaceODLinBAI (fraction=0.8)")


@pytest.mark.thorough
def test_the_standard_experiment_pairs_agents_with_their_kind():
    cells = {cell.env: cell.agents for cell in load_experiment("standard").cells}
    assert (
        set(cells["budget: contexts"]) == {"UniformBPI", "BayesRepBPI", "BayesRepBPI, alone"}
        and "Uniform" not in cells["paper"]
    )
    assert (cells["outliers"]["CertifiedRepBAI"], cells["outliers"]["CertifiedRepBAI, alone"]) == (
        "proof void",
        "proven",
    )


def test_a_sweep_keeps_its_instances_and_an_env_that_stops_is_fixed_confidence():
    env = {"id": "RepBAI-FixedConfidence-v0", "instance": "random"}
    experiment = load_experiment(
        {"runs": 3, "env": env, "sweep": {"budget": range(9, 11)}, "agents": [{"name": "RandomPulls"}]}
    )
    assert [len({getattr(job, key) for job in experiment.jobs()}) for key in ("seed", "instance_seed")] == [6, 3]
    assert experiment.cells[0].mode == "fixed-confidence"
