"""Each plot draws the numbers that it was given."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import unbiased_loo as ul
from fits import exact_fit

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


@pytest.mark.parametrize("plot", [ul.plot_psis_check, ul.plot_compare, ul.plot_simulations])
def test_the_wrong_argument_is_a_type_error(plot):
    with pytest.raises(TypeError, match=r"ul\."):
        plot([1, 2])
