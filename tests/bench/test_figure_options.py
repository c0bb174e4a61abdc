"""An experiment's own titles, labels, scales and choice of agents."""

import pytest

import repbandit_gym as rb
from repbandit_gym.bench import bench, load_experiment
from repbandit_gym.bench.report import figures
from repbandit_gym.bench.report.summary import summarise

EXPERIMENT = {
    "runs": 2,
    "checkpoints": [10, 40],
    "env": {"id": "RepBAI-v0", "label": "small"},
    "sweep": {"num_tasks": [2, 3]},
    "agents": [{"name": "IndRAGE", "label": f"agent {number}"} for number in range(16)],
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("figures")
    bench(EXPERIMENT, folder, jobs=1)
    return folder


def figures_with(sections, folder):
    assert bench(EXPERIMENT | ({"figures": sections} if sections else {}), folder, jobs=1).new == 0
    return {drawn.stem: drawn.figure for drawn in figures.all_figures(summarise(folder))}


def test_options_reach_the_figures_that_they_name_and_need_no_new_run(folder):
    for_all = {"title": "Costs in $ and $", "agents": ["agent 3", "agent 5"]}
    for_means = {"env": "small", "kind": "means", "x_label": "$\\oops$", "y_label": "Pulls", "y_scale": "log"}
    for_means["bounds"] = False
    drawn = figures_with([for_all, for_means], folder)
    means = drawn["1-small"]
    means.draw_without_rendering()  # It would fail if a label were typeset.
    (axes,) = means.axes
    assert (axes.get_xlabel(), axes.get_ylabel(), axes.get_yscale()) == ("$\\oops$", "Pulls", "log")
    assert axes.get_ylim()[0] > 100
    assert [text.get_text() for text in means.legends[0].get_texts()] == ["agent 3", "agent 5"]
    regret = drawn["1-small-regret-2"]
    assert regret.get_suptitle() == "Costs in $ and $, num_tasks=3"
    assert regret.axes[0].get_yscale() == "linear" and len(regret.axes[0].lines) == 2


def test_a_long_legend_stays_well_below_its_plot_and_intervals_stand_apart(folder):
    figure = figures_with([], folder)["1-small-regret-1"]
    figure.draw_without_rendering()
    (axes,) = figure.axes
    legend = figure.legends[0].get_window_extent()
    assert legend.height < 0.6 * axes.get_window_extent().height and legend.width <= figure.bbox.width
    assert len({bars.get_transform().transform((10, 0))[0] for bars in axes.collections}) == 16


@pytest.mark.parametrize(
    ("section", "message"),
    [
        ({"xlabel": "Tasks"}, "x_label"),
        ({"y_scale": "logarithmic"}, "log"),
        ({"kind": "mean"}, "means"),
        ({"env": "smal"}, "small"),
        ({"agents": ["agent 99"]}, "agent 99"),
        ({"agents": "agent 1"}, "list"),
        ({"title": 3}, "title"),
    ],
)
def test_a_bad_option_is_refused_before_any_run(section, message):
    with pytest.raises(rb.InputError, match=rf"figures.*{message}"):
        load_experiment(EXPERIMENT | {"figures": [section]})
