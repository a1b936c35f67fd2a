"""Each plot draws the numbers that it was given."""

from dataclasses import replace
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import unbiased_loo as ul
from asserts import assert_allclose
from fits import exact_fit
from unbiased_loo._core.methods import SOBOL
from unbiased_loo._output.results import LooResult

y = np.random.default_rng(0).normal(size=20)


def spans(lines, axis=0):
    return np.array(lines.get_segments())[..., axis]


def test_plot_psis_check_sets_flagged_observations_apart():
    check = ul.check_psis(exact_fit(np.append(y, 20), 1, 2))
    ax = ul.plot_psis_check(check)
    flagged = check.pointwise.sel(obs=[20])
    point, _, (bar,) = ax.containers[1]
    assert_allclose(point.get_xydata(), np.column_stack([flagged["pareto_k"], flagged["error"]]))
    assert_allclose(np.ptp(spans(bar, 1)), 4 * flagged["mcse"])
    assert [text.get_text() for text in ax.texts] == ["20"]
    assert "psis_unreliable" in ax.get_title()


def test_plot_compare_draws_both_intervals_on_the_given_axes():
    table = ul.compare(
        {s: ul.loo(y, ul.NormalMean(sigma=s, prior_sd=2)) for s in (1, 2, 3)}, prob=0.95
    )
    ax = plt.subplots()[1]
    assert ul.plot_compare(table, ax) is ax
    calibrated, naive = map(spans, ax.collections)
    assert_allclose(calibrated, table[["diff_lower", "diff_upper"]])
    assert_allclose(naive[:, 1], table["elpd_diff"] + 1.959964 * table["dse"])


def test_plot_simulations_draws_analytic_and_simulated_values():
    run = ul.simulate(ul.NormalMean(sigma=1, prior_sd=2), stats.expon(), 8, n_datasets=500, seed=0)
    ax = ul.plot_simulations({"skewed": run})
    assert_allclose(
        [line.get_xdata() for line in ax.lines[1:]], run.summary()[["analytic", "mean"]].T
    )
    assert_allclose(spans(ax.collections[0]), run.summary()[["lower", "upper"]])


def within_figure(ax):
    ax.figure.canvas.draw()
    texts = [ax.get_legend(), ax.title, ax.xaxis.label, *ax.texts]
    corners = np.vstack([text.get_window_extent().corners() for text in texts])
    return (corners >= 0).all() and (corners <= ax.figure.bbox.max).all()


def test_long_names_leave_room_for_the_legend():
    names = ["log_radon ~ floor + log_uranium + (1 + floor | county)" * 2, "x" * 90]
    models = [ul.NormalMean(sigma=stats.expon(), prior_sd=sd) for sd in (0.1, 5)]
    ax = ul.plot_compare(ul.compare({k: ul.loo(y, x) for k, x in zip(names, models, strict=True)}))
    assert within_figure(ax)
    assert ax.get_position().width > 0.5
    assert "x" * 90 in [label.get_text().replace("\n", "") for label in ax.get_yticklabels()]


@pytest.mark.parametrize("with_attrs", [True, False])
@pytest.mark.parametrize(
    ("sign", "label"),
    [(1, "each model minus the reference"), (-1, "the reference minus each model")],
)
def test_plot_compare_honours_a_reference_that_is_not_the_best(sign, label, with_attrs):
    diff, dse = sign * np.array([5.0, 0, -2]), np.array([1.0, 0, 1])
    columns = {"elpd": [-5, -10, -12], "elpd_diff": diff, "dse": dse}
    table = pd.DataFrame(columns | {"diff_lower": diff - 2 * dse, "diff_upper": diff + 2 * dse})
    if with_attrs:
        table.attrs = {"reference": 1, "worse_is_positive": sign < 0}
    ax = ul.plot_compare(table)
    assert ax.get_xlabel() == f"elpd of {label}"
    assert [(text.get_text(), text.xy) for text in ax.texts] == [("reference", (0, 1))]
    if with_attrs:
        assert ul.plot_compare(table[2:]).get_xlabel() == f"elpd of {label}"


def test_a_naive_interval_is_not_drawn_as_a_calibrated_one():
    table = ul.compare({s: ul.loo(y, ul.NormalMean(sigma=s, prior_sd=2)) for s in (1, 2, 3)})
    table.attrs["naive"] = [2]
    ax = ul.plot_compare(table)
    assert_allclose(spans(ax.collections[0]), table.loc[[1, 3], ["diff_lower", "diff_upper"]])
    assert [text.get_text() for text in ax.texts] == ["best", "naive only"]

    table.attrs["warning"] = [table.index[0], 3]
    notes = [text.get_text() for text in ul.plot_compare(table).texts]
    assert sorted(notes) == ["best, doubtful", "doubtful", "naive only"]


def predictions(n, outside, spread=3):
    """Intervals of ±1, which just the given rows miss, each by more than the one before."""
    rng = np.random.default_rng(n)
    mean, error = spread * rng.normal(size=n), rng.uniform(-1, 1, n)
    error[outside] = (-2.0) ** np.arange(1, len(outside) + 1)
    rows = {"observed": mean + error, "mean": mean, "lower": mean - 1, "upper": mean + 1}
    attrs = {"prob": 0.8, "var_name": "mass", "folds": "rows"}
    labels = {"bird": [f"b{i}" for i in range(n)]}
    return xr.Dataset({name: ("bird", x) for name, x in rows.items()}, labels, attrs)


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_a_few_predictions_keep_their_order_and_labels():
    data, ax = predictions(20, [3, 11]), plt.subplots()[1]
    before = data.copy(deep=True)
    assert ul.plot_loo_predict(data, ax) is ax
    mean, inside, outside = ax.lines
    assert_allclose(spans(ax.collections[0], 1).T, [data["lower"], data["upper"]])
    assert_allclose(mean.get_ydata(), data["mean"])
    assert_allclose(outside.get_xydata().T, [[3, 11], data["observed"][[3, 11]]])
    assert_allclose(inside.get_ydata(), np.delete(data["observed"].values, [3, 11]))
    assert [label.get_text() for label in ax.get_xticklabels()] == list(data["bird"].values)
    assert legend(ax) == ["80% interval", "mean", "observed", "outside: 2 of 20 (10%)"]
    assert (ax.get_ylabel(), ax.get_title()) == ("mass", "Leave-one-out predictions")
    assert data.identical(before)


def test_many_predictions_are_sorted_and_the_worst_are_named():
    data = predictions(5000, [7, 4000, 12, 900, 31])
    ax = ul.plot_loo_predict(data)
    mean, _, outside = ax.lines
    assert_allclose(mean.get_ydata(), np.sort(data["mean"]))
    errors = outside.get_ydata() - mean.get_ydata()[outside.get_xdata()]
    assert_allclose(np.sort(errors), [-32, -8, -2, 4, 16])
    assert [text.get_text() for text in ax.texts] == ["b31", "b900", "b12"]
    assert within_figure(ax)


def test_means_that_hardly_vary_are_not_sorted():
    data = predictions(100, [], spread=0.01)
    assert_allclose(ul.plot_loo_predict(data).lines[1].get_ydata(), data["observed"])


def test_predictions_on_a_grid_are_paired_by_dim_and_may_be_masked():
    coords = {"site": ["a", "b"], "day": pd.date_range("2020", periods=2)}
    mean = xr.DataArray([[0.0, 10], [20, 30]], coords)
    rows = {"observed": mean + 5 * (mean == 10), "mean": mean, "lower": mean.T - 1}
    data = xr.Dataset(rows | {"upper": mean + 1}, attrs={"folds": "groups"})
    ax = ul.plot_loo_predict(data.where(mean > 0))
    assert_allclose(ax.lines[2].get_xydata(), [[0, 15]])
    assert_allclose(spans(ax.collections[0], 1)[:, 0], [9, 19, 29])
    assert ax.get_xticklabels()[0].get_text() == "a, 2020-01-02"
    assert "group" in ax.get_title()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda data: data.drop_vars("lower"), "lacks 'lower'"),
        (lambda data: data.isel(bird=0), "single point"),
        (lambda data: data.isel(bird=[]), "has none"),
        (lambda data: data.assign(upper=1.0), "'upper' must hold numbers over the dims"),
        (lambda data: data.assign(mean=data["bird"]), "'mean' must hold numbers"),
    ],
)
def test_bad_predictions_are_refused(change, message):
    with pytest.raises(ValueError, match=message):
        ul.plot_loo_predict(change(predictions(5, [])))


def test_several_axes_are_refused():
    with pytest.raises(TypeError, match="one matplotlib Axes"):
        ul.plot_loo_predict(predictions(5, []), plt.subplots(2)[1])


@pytest.mark.parametrize(
    "plot", [ul.plot_psis_check, ul.plot_compare, ul.plot_simulations, ul.plot_loo_predict]
)
def test_the_wrong_argument_is_a_type_error(plot):
    with pytest.raises(TypeError, match=r"ul\."):
        plot([1, 2])


# As maths the first would lose its signs and spaces, and the second could not be drawn at all.
DOLLAR_NAMES = ["from $5 to $10", "df$x_ + df$y_^"]


def compared_with_dollars():
    models = [ul.NormalMean(sigma=sigma, prior_sd=2) for sigma in (1, 2)]
    results = {name: ul.loo(y, model) for name, model in zip(DOLLAR_NAMES, models, strict=True)}
    return ul.plot_compare(ul.compare(results))


def simulated_with_dollars():
    model = ul.NormalMean(sigma=1, prior_sd=2)
    run = ul.simulate(model, stats.norm(), 8, n_datasets=100, n_bootstrap=100, seed=0)
    return ul.plot_simulations(dict.fromkeys(DOLLAR_NAMES, run))


def predicted_with_dollars(n):
    dim, var_name = DOLLAR_NAMES
    data = predictions(n, [1]).assign_coords(bird=[f"${i}_$" for i in range(n)])
    return ul.plot_loo_predict(data.rename(bird=dim).assign_attrs(var_name=var_name))


def checked_with_dollars():
    check = ul.check_psis(exact_fit(np.append(y, 20), 1, 2))
    pointwise = check.pointwise.assign_coords(obs=[f"${i}_$" for i in range(21)])
    return ul.plot_psis_check(replace(check, pointwise=pointwise))


@pytest.mark.parametrize(
    ("plot", "label_count"),
    [
        (compared_with_dollars, 2),
        (simulated_with_dollars, 2),
        (partial(predicted_with_dollars, 5), 7),
        (partial(predicted_with_dollars, 50), 2),
        (checked_with_dollars, 1),
    ],
)
def test_a_dollar_sign_in_a_label_is_drawn_as_it_is(plot, label_count):
    ax = plot()
    ax.figure.canvas.draw()
    axis_texts = [ax.xaxis.label, ax.yaxis.label, *ax.get_xticklabels(), *ax.get_yticklabels()]
    labels = [text for text in [*axis_texts, *ax.texts] if "$" in text.get_text()]
    assert len(labels) == label_count
    for label in labels:
        escaped = ax.figure.text(0, 0, label.get_text().replace("$", r"\$"))
        escaped.set(fontproperties=label.get_fontproperties(), rotation=label.get_rotation())
        assert_allclose(label.get_window_extent().size, escaped.get_window_extent().size)


def test_terms_from_sobol_points_are_not_labelled_exact():
    check = ul.check_psis(exact_fit(y, 1, 2))
    assert ul.plot_psis_check(check).get_ylabel() == "PSIS term minus exact term"
    sampled = LooResult._from_scores(replace(check.exact._scores, method=SOBOL))
    assert "exact" not in ul.plot_psis_check(replace(check, exact=sampled)).get_ylabel()
