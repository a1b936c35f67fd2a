"""Posteriors with plateaus, funnels and long tails, and ones that are improper."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import unbiased_loo as ul
from benchmarks import change_points

Y = np.array([0.2, 1.1, 0.7, 1.9, 0.4, 1.3, 2.5, 0.9])


def assert_within_3_mcse(result, elpd):
    assert (result.integration, result.warning) == ("sobol", False)
    assert abs(result.elpd - elpd) < 3 * result.mcse
    assert result.mcse < 0.01


def test_without_the_row_beside_a_sharp_change_the_next_plateau_counts_too():
    y = np.array([-1.7, -1.3, -1.4, -0.4, 7.7, 9.8, 9.0, 10.9, 11.0, 11.4])
    form = change_points.FORMS["switch"]
    assert change_points.reference_elpd(form, y) == pytest.approx(-19.551, abs=5e-4)
    assert_within_3_mcse(ul.loo(form.model(y)), -19.551)


@pytest.mark.parametrize("name", ["switch", "hinge", "spread"])
def test_a_change_point_matches_the_sum_over_its_places(name):
    form = change_points.FORMS[name]
    y = change_points.simulate(form, seed=11)
    assert_within_3_mcse(ul.loo(form.model(y)), change_points.reference_elpd(form, y))


# The values in the next three tests come from dense algebra on a grid.


def test_ordered_means():
    with pm.Model() as model:
        ordered = pm.distributions.transforms.ordered
        means = pm.Normal("means", shape=6, transform=ordered, initval=np.linspace(-1, 1, 6))
        pm.Normal("y", means, 1, observed=np.arange(6.0))
    assert_within_3_mcse(ul.loo(model), -13.859)


@pytest.mark.filterwarnings("ignore:.*at least 4")
def test_a_left_out_groups_sd_has_only_its_prior():
    group = np.repeat([0, 1], 3)
    with pm.Model() as model:
        noise = pm.HalfNormal("sigma", 2, shape=2)[group]
        pm.Normal("y", pm.Normal("mu", 0, 5), noise, observed=Y[:6])
    result = ul.loo(model, groups=group)
    assert not result.warning
    assert abs(result.elpd + 8.647) < max(3 * result.mcse, 5e-4) < 0.03


def test_a_centred_hierarchy_of_sds_has_a_funnel_and_no_mode():
    with pm.Model() as model:
        spread = pm.HalfNormal("spread", 1)
        noise = pm.Gamma("sigma", mu=pm.HalfNormal("centre", 2), sigma=spread, shape=2)
        pm.Normal("y", pm.Normal("mu", 0, 5), noise[np.repeat([0, 1], 4)], observed=Y)
    assert_within_3_mcse(ul.loo(model), -11.68)


def test_an_improper_posterior_names_its_fold():
    model = ul.NormalMean(sigma=stats.halfnorm(), prior_sd=2)
    with pytest.raises(ValueError, match=r"With all the data, .* is improper"):
        ul.loo([3.0] * 6, model)
    with pytest.raises(ValueError, match=r"Without row\(s\) 5, .* is improper"):
        ul.loo([3.0] * 5 + [4.0], model)


@pytest.mark.filterwarnings("ignore:.*at least 4")
def test_a_flat_prior_on_a_left_out_groups_sd_is_improper():
    group = np.repeat([0, 1], 4)
    with pm.Model() as model:
        pm.Normal("y", 0, pm.HalfFlat("sigma", shape=2)[group], observed=Y)
    with pytest.raises(ValueError, match=r"Without group\(s\) 0, 1, .* improper"):
        ul.loo(model, groups=group)


def test_a_proper_posterior_that_is_too_wide_is_doubted_and_not_called_improper():
    # Without its group, an sd's log is spread over thousands.
    group = np.repeat(range(4), 2)
    with pm.Model() as model:
        noise = pm.InverseGamma("variance", 0.001, 0.001, shape=4) ** 0.5
        pm.Normal("y", 0, noise[group], observed=Y)
    with pytest.warns(ul.UnbiasedLooWarning, match=r"do not cover .* group\(s\) 0, 1, 2, 3"):
        assert ul.loo(model, groups=group).warning
