"""A fold's term as a ratio of normalising constants, by bridge sampling.

Let l(θ) be the fold's log-likelihood, and give it a power β:

    p_β(θ) = p(θ | y without the fold) exp(β l(θ)) / Z(β)

At β = 1 this is the fit, and at β = 0 the refit. The term is log Z(1) - log Z(0). Given draws at
two powers a < b, the ratio r = log Z(b) - log Z(a) solves [1, 2]

    mean over the draws at a of expit((b - a) l - r)  =  mean at b of expit(r - (b - a) l)

Either side is the *overlap*, ∫ p_a p_b / (p_a + p_b), which is at most ½. Where it is small, a run
at a power in between helps. The runs are the *rungs* of a ladder, and the term is the sum of the
ratios of its *links*.

[1] Bennett (1976). Efficient estimation of free energy differences from Monte Carlo data.
[2] Meng and Wong (1996). Simulating ratios of normalizing constants via a simple identity.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import optimize, special, stats

from unbiased_loo._core import pareto
from unbiased_loo._core.arrays import EPS, Array

# With less overlap, a link rests on a few draws in the tails, and its error is not known well.
MIN_OVERLAP = 0.1
# Two normal distributions that are this many sds apart have an overlap of 0.16.
LINK_LENGTH = 2.5
# A ratio this far beyond all the draws at b would give an overlap below 1e-17.
BRACKET_MARGIN = 40.0
# Spreads that differ by less than this share are taken to be equal.
SAME_SPREAD = 1e-6


class Rung(NamedTuple):
    """The fold's log-likelihood at the (chain, draw) draws of one power. At 0 it may be -inf."""

    power: float
    log_likelihood: Array


class Link(NamedTuple):
    """The bridge between two rungs.

    Attributes
    ----------
    log_ratio, overlap : float
    lower_errors, upper_errors : (chain, draw) arrays
        To first order, the error of ``log_ratio`` is the mean of the one plus that of the other.
    """

    log_ratio: float
    overlap: float
    lower_errors: Array
    upper_errors: Array


class Bridge(NamedTuple):
    """What a ladder gives.

    Attributes
    ----------
    term : float
    overlaps : (links,) array
    refit_variance : float
        The Monte Carlo variance that comes from the rungs below the top.
    fit_errors : (chain, draw) array
        The error that comes from the top rung is their mean. Other terms share those draws.
    """

    term: float
    overlaps: Array
    refit_variance: float
    fit_errors: Array

    @property
    def mcse(self) -> float:
        """The Monte Carlo standard error of the term."""
        return math.sqrt(self.refit_variance + variance_of_mean(self.fit_errors))

    @property
    def holds(self) -> bool:
        """Whether every link overlaps enough for the term and its error to be trusted."""
        return bool(self.overlaps.min() >= MIN_OVERLAP)


def variance_of_mean(values: Array) -> float:
    """The Monte Carlo variance of the mean of (chain, draw) values."""
    efficiency = pareto.relative_efficiency(values[..., None])[0]
    return float(values.var(ddof=1) / (efficiency * values.size))


def bridge(rungs: Sequence[Rung]) -> Bridge:
    """The term, from rungs whose powers rise from 0 to 1."""
    links = [_link(lower, upper) for lower, upper in pairwise(rungs)]
    # A rung's draws serve both of its links, whose errors are therefore not independent.
    errors = [links[0].lower_errors]
    errors += [below.upper_errors + above.lower_errors for below, above in pairwise(links)]
    return Bridge(
        term=sum(link.log_ratio for link in links),
        overlaps=np.array([link.overlap for link in links]),
        refit_variance=sum(variance_of_mean(rung_errors) for rung_errors in errors),
        fit_errors=links[-1].upper_errors,
    )


def _link(lower: Rung, upper: Rung) -> Link:
    step = upper.power - lower.power
    at_lower = step * lower.log_likelihood
    at_upper = step * upper.log_likelihood

    def imbalance(log_ratio: float) -> float:
        """The left side minus the right, which falls as the ratio rises."""
        left = special.expit(at_lower - log_ratio).mean()
        right = special.expit(log_ratio - at_upper).mean()
        return float(left - right)

    least = at_upper.min() - BRACKET_MARGIN
    most = max(at_lower.max(), at_upper.max()) + BRACKET_MARGIN
    if not imbalance(least) > 0 > imbalance(most):
        return Link(math.nan, 0.0, np.zeros(at_lower.shape), np.zeros(at_upper.shape))

    log_ratio = optimize.brentq(imbalance, least, most, disp=False)
    left = special.expit(at_lower - log_ratio)
    right = special.expit(log_ratio - at_upper)
    overlap = max(float(left.mean()), EPS)
    # The slope of the imbalance is minus the overlap.
    return Link(
        log_ratio=log_ratio,
        overlap=overlap,
        lower_errors=left / overlap - 1,
        upper_errors=1 - right / overlap,
    )


def links_needed(lower: Rung, upper: Rung) -> float:
    """About how many links it takes to get from one rung to another.

    A step dβ moves the distribution by sd(l) dβ of its own sds. We take 1 / sd(l) to be linear in
    β. That is so if the fold shifts a normal posterior, and if it scales a gamma one.
    """
    lower_spread, log_growth = _spreads(lower, upper)
    mean_spread = lower_spread / special.exprel(log_growth)
    return float((upper.power - lower.power) * mean_spread / LINK_LENGTH)


def power_between(lower: Rung, upper: Rung) -> float:
    """The power of the next rung: of those that would make the links equally long, the middle."""
    links = max(2, math.ceil(links_needed(lower, upper)))
    share = (links // 2) / links  # of the way, in sds
    _, log_growth = _spreads(lower, upper)
    if abs(log_growth) > SAME_SPREAD:
        share = math.expm1(share * log_growth) / math.expm1(log_growth)
    return lower.power + share * (upper.power - lower.power)


def _spreads(lower: Rung, upper: Rung) -> tuple[float, float]:
    """sd(l) at the lower rung, and the log of the factor by which 1 / sd(l) grows to the upper."""
    lower_spread = _spread(lower)
    upper_spread = _spread(upper)
    if not lower_spread * upper_spread > 0:  # as where l takes only a few values
        return max(lower_spread, upper_spread), 0.0
    return lower_spread, math.log(lower_spread / upper_spread)


def _spread(rung: Rung) -> float:
    """sd(l) from its quartiles, since without the fold l has a long tail."""
    finite = rung.log_likelihood[np.isfinite(rung.log_likelihood)]
    return float(stats.iqr(finite, scale="normal")) if len(finite) else 0.0
