"""Why a field of a result is NaN, and the words that say so."""

from enum import Enum


class Obstacle(Enum):
    """A reason why an estimate does not exist. The values are stored, so they must never change."""

    TOO_FEW_OBSERVATIONS = "too_few_observations"
    UNKNOWN_SCALES = "unknown_scales"
    GROUPS = "groups"
    OTHER_VARIABLES = "other_variables"
    TOO_LARGE = "too_large"
    NO_RESIDUALS = "no_residuals"
    NO_KURTOSIS = "no_kurtosis"
    NO_SKEWNESS = "no_skewness"
    NOISE_NOT_PROPORTIONAL = "noise_not_proportional"
    RESPONSES_DIFFER = "responses_differ"
    VARYING_JACOBIAN = "varying_jacobian"
    FROM_DRAWS = "from_draws"
    NO_MODEL = "no_model"
    INFINITE_P = "infinite_p"

    @property
    def reason(self) -> str:
        """What is missing and why, for the user."""
        return _REASONS[self]


_NO_VARIANCES = "No se_unbiased, se_total or fixed-design interval: "

_REASONS = {
    Obstacle.TOO_FEW_OBSERVATIONS: (
        "No interval, se_unbiased or se_total: they need at least 4 observations, or 4 groups if "
        "groups are left out."
    ),
    Obstacle.UNKNOWN_SCALES: "No se_unbiased: none is known when hyperparameters are estimated.",
    Obstacle.GROUPS: "No se_unbiased or se_total: none is known for whole groups or vectors.",
    Obstacle.OTHER_VARIABLES: f"{_NO_VARIANCES}the terms depend on other observed variables too.",
    Obstacle.TOO_LARGE: f"{_NO_VARIANCES}with this many columns they would take too long.",
    Obstacle.NO_RESIDUALS: (
        f"{_NO_VARIANCES}the columns can fit every observation, which leaves no residual degrees "
        "of freedom to estimate the noise from."
    ),
    Obstacle.NO_KURTOSIS: (
        f"{_NO_VARIANCES}there are too few residual degrees of freedom to estimate the noise's "
        "kurtosis. Pass zero_excess_kurtosis=True to loo if you can assume it."
    ),
    Obstacle.NO_SKEWNESS: (
        f"{_NO_VARIANCES}the residuals of this design (groups of two, say) cannot show the noise's "
        "skewness. Pass zero_skewness=True to loo if you can assume it."
    ),
    Obstacle.NOISE_NOT_PROPORTIONAL: (
        f"{_NO_VARIANCES}the two models' sigmas are not proportional, so no scaling gives the "
        "noise the same moments under both."
    ),
    Obstacle.RESPONSES_DIFFER: (
        f"{_NO_VARIANCES}the two models have different responses, so they share no noise."
    ),
    Obstacle.VARYING_JACOBIAN: (
        f"{_NO_VARIANCES}log_jacobian varies with the data, so elpd_loo is no quadratic form in "
        "them. It cancels in a difference of two models of the same response."
    ),
    Obstacle.FROM_DRAWS: (
        "No se_unbiased or se_total: they exist only for Gaussian models, given as models."
    ),
    Obstacle.NO_MODEL: (
        "No se_unbiased or se_total: a result does not hold its model if it came from az.loo, was "
        "edited, or was saved as a Dataset in format 1. Compute it with ul.loo."
    ),
    Obstacle.INFINITE_P: (
        "No p_loo: the model can fit every observation and sigma can go to zero, so the density "
        "within the sample has no finite mean. elpd_loo is not affected."
    ),
}
