"""Observed variables that are normal without being a plain ``Normal``."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import unbiased_loo as ul
from asserts import assert_allclose
from oracles import conditional, mixed_predictive

pytestmark = pytest.mark.filterwarnings("ignore:.*var_unbiased is negative")

Y = np.array([0.2, 1.1, 0.7, 1.9, 0.4, 1.3, 2.5, 0.9, 1.6, 0.3, 1.2, 2.1])
ROWS = np.arange(len(Y))
BY_THREES = ROWS.reshape(4, 3)


def decaying(size, rate):
    return rate ** np.abs(np.subtract.outer(np.arange(size), np.arange(size)))


def terms_of_level(likelihood):
    with pm.Model() as model:
        likelihood(pm.Normal("level", 0, 2), pm.HalfNormal("sigma"))
    return ul.loo(model).elpd_i


CUSTOM = {  # a function for dist=, and the distribution that it comes to
    "normal": (lambda mu, sd, size: pm.Normal.dist(mu, sd, size=size), pm.Normal),
    "shifted": (lambda mu, sd, size: mu - sd * pm.Normal.dist(size=size), pm.Normal),
    "log_normal": (lambda mu, sd, size: pm.LogNormal.dist(mu, sd, size=size), pm.LogNormal),
}


@pytest.mark.parametrize("name", CUSTOM)
def test_a_custom_dist_that_is_normal(name):
    dist, plain = CUSTOM[name]
    custom = terms_of_level(lambda mu, sd: pm.CustomDist("y", mu, sd, dist=dist, observed=Y))
    assert_allclose(custom, terms_of_level(lambda mu, sd: plain("y", mu, sd, observed=Y)))


NOT_TAKEN = {
    "no dist= function": {"logp": lambda y, mu, sd: pm.logp(pm.Normal.dist(mu, sd), y)},
    "likelihood is StudentT": {
        "dist": lambda mu, sd, size: pm.StudentT.dist(4, mu=mu, sigma=sd, size=size)
    },
    "drawn from Laplace": {"dist": lambda mu, sd, size: mu + pm.Laplace.dist(0, sd, size=size)},
    "not a linear function": {
        "dist": lambda mu, sd, size: pt.exp(pm.Normal.dist(mu, sd, size=size))
    },
    "log density is not": {
        "dist": CUSTOM["normal"][0],
        "logp": lambda y, mu, sd: pm.logp(pm.Laplace.dist(mu, sd), y),
    },
}


@pytest.mark.parametrize("reason", NOT_TAKEN)
def test_any_other_custom_dist_is_refused_with_the_true_reason(reason):
    with pytest.raises(ValueError, match=f"'y'.*{reason}"):
        terms_of_level(lambda mu, sd: pm.CustomDist("y", mu, sd, **NOT_TAKEN[reason], observed=Y))


def test_each_row_of_a_matrix_normal_is_one_observation():
    among_rows = decaying(4, 0.5)
    among_columns = decaying(3, -0.3)
    with pm.Model() as model:
        pm.MatrixNormal(
            "y",
            pm.Normal("level", 0, 2),
            rowcov=among_rows,
            colcov=pm.LogNormal("variance") * among_columns,
            observed=Y.reshape(4, 3),
        )

    logs = np.linspace(-6, 6, 121)
    covariances = 4 + np.exp(logs)[:, None, None] * np.kron(among_rows, among_columns)
    expected = [mixed_predictive(Y, fold, -(logs**2) / 2, covariances)[0] for fold in BY_THREES]
    assert_allclose(ul.loo(model).elpd_i, expected, atol=1e-6)


def test_each_series_of_a_batch_is_one_observation():
    with pm.Model() as model:
        start = pm.Normal.dist(pm.Normal("level", 0, 2), 1)
        pm.GaussianRandomWalk("y", 0, 1, init_dist=start, observed=Y.reshape(4, 3))

    covariance = 4 + np.kron(np.eye(4), np.tri(3) @ np.tri(3).T)
    expected = [conditional(Y, 0 * Y, covariance, fold)[0] for fold in BY_THREES]
    assert_allclose(ul.loo(model).elpd_i, expected)


def test_an_observed_autoregression_with_a_normal_prior_on_rho():
    y = np.sin(np.arange(40) / 2) + np.tile(Y[:8], 5)
    with pm.Model() as model:
        rho = pm.Normal("rho", 0, 1, shape=1)
        pm.AR("y", rho, pm.HalfNormal("sigma", 2), init_dist=pm.Normal.dist(0, 10), observed=y)
    result = ul.loo(model)
    # The value is from the dense precision on a grid, and is known to three decimals.
    assert result.elpd == pytest.approx(-56.768, abs=5e-4 + 3 * result.mcse)
    assert not result.warning


def test_a_lagged_predictor_keeps_the_left_out_value_in_the_next_row():
    before = Y[:-1]
    after = Y[1:]
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("rho") * before, 0.5, observed=after)
    term = ul.loo(model).elpd_i[4]

    def predictive(rows):
        """Of row 4, with rho fitted to these rows."""
        variance = 1 / (1 + before[rows] @ before[rows] / 0.25)
        rho = variance * before[rows] @ after[rows] / 0.25
        return stats.norm(rho * before[4], np.sqrt(0.25 + variance * before[4] ** 2))

    # The fit has row 5, whose predictor is the value that is left out, and all the later rows.
    other_rows = np.delete(np.arange(11), 4)
    assert before[5] == after[4]
    assert term == pytest.approx(predictive(other_rows).logpdf(after[4]))
    assert term != pytest.approx(predictive(other_rows[other_rows != 5]).logpdf(after[4]), abs=0.01)
    assert term != pytest.approx(predictive(np.arange(4)).logpdf(after[4]), abs=0.01)
