"""The tempered copy of a model has PyMC's own density, but for the fold's power."""

import numpy as np
import pymc as pm
import pytest

from asserts import assert_allclose
from unbiased_loo._readers.pymc.sampling.tempered import FOLD_LOG_LIKELIHOOD, tempered

Y = np.array([[0.5, 1.5, 3.0], [0.2, 2.0, 1.0]])


def shifted_exponential(mean, size):
    return pm.Exponential.dist(1, size=size) - pm.math.exp(mean)


def with_a_child(mean):
    y = pm.Gamma("y", 2, pm.math.exp(mean), observed=Y)
    pm.Normal("child", y * mean, observed=Y + 1)
    pm.Potential("penalty", -(mean**2).sum())


LIKELIHOODS = {
    "custom": lambda mean: pm.CustomDist("y", mean, dist=shifted_exponential, observed=Y),
    "censored": lambda mean: pm.Censored("y", pm.Normal.dist(mean), None, 3, observed=Y),
    "mixture": lambda mean: pm.Mixture(
        "y", [0.3, 0.7], [pm.Normal.dist(mean), pm.Normal.dist(np.ones(3))], observed=Y
    ),
    "vectors": lambda mean: pm.MvStudentT("y", 4, mu=mean, scale=np.eye(3) + 1, observed=Y),
    "with a child": with_a_child,
}


@pytest.mark.filterwarnings("ignore::FutureWarning:pymc", "ignore::FutureWarning:pytensor")
@pytest.mark.parametrize("name", LIKELIHOODS)
def test_the_density_loses_a_share_of_the_folds_log_likelihood(name):
    with pm.Model() as model:
        sd = pm.HalfNormal("sd", initval=0.7)
        LIKELIHOODS[name](pm.Normal("mean", pm.Normal("level"), sd, shape=3))
    point = {"sd_log__": np.array(0.3), "level": np.array(-0.2), "mean": np.array([0.1, -0.4, 0.6])}

    def evaluate(model, graph):
        options = {"inputs": model.value_vars, "on_unused_input": "ignore", "mode": "FAST_COMPILE"}
        return model.compile_fn(graph, **options)(point)

    pointwise = evaluate(model, model.logp(model["y"], sum=False)[0]).ravel()
    in_fold = np.arange(len(pointwise)) % 3 == 1
    copy = tempered(model, model["y"], len(pointwise), initvals=None)
    copy.in_fold.set_value(in_fold)
    copy.power.set_value(np.array(0.25))

    of_fold = pointwise[in_fold].sum()
    (recorded,) = copy.model.replace_rvs_by_values([copy.model[FOLD_LOG_LIKELIHOOD]])
    assert_allclose(evaluate(copy.model, recorded), of_fold)
    expected = evaluate(model, model.logp()) - 0.75 * of_fold
    assert_allclose(evaluate(copy.model, copy.model.logp()), expected)
