"""The difference between two models, with its uncertainty."""

from typing import Any

import numpy as np

from unbiased_loo import _arviz
from unbiased_loo._api.loo import loo
from unbiased_loo._comparison.pairing import pair, source_of, terms_of
from unbiased_loo._comparison.responses import SINGLE, Response, jacobian_is_off, same_response
from unbiased_loo._core.feedback import warn
from unbiased_loo._core.labels import numbers_by_row
from unbiased_loo._core.variances import Assumptions
from unbiased_loo._engines.gaussian.uncertainty.estimate import uncertainty
from unbiased_loo._engines.gaussian.uncertainty.validation import Validation
from unbiased_loo._output.report import Report
from unbiased_loo._output.results import Difference
from unbiased_loo._storage.datasets import restored


def difference(a: Any, b: Any, *, mean_design: Any = None) -> Difference:
    """Estimate the difference in elpd between two models, with its uncertainty.

    Parameters
    ----------
    a, b : result or model
        Anything that `compare` takes: a pointwise result of `loo` or ``az.loo``, a
        :doc:`saved result </formats>`, or what `loo` takes alone, such as a PyMC model. They must
        be on the same observations, which are matched by their labels, and the same folds.
        ``zero_skewness`` and ``zero_excess_kurtosis`` apply if both were computed with them.
    mean_design : array-like, optional
        Further columns that the true mean may depend on, a row for each of a's observations.
        Both models' columns, and any given to `loo`, are always included.

    Returns
    -------
    Difference
        With ``elpd_diff`` (a minus b), ``interval()`` and the other :doc:`fields </results>`.

    Examples
    --------
    >>> import numpy as np
    >>> import unbiased_loo as ul
    >>> y = [0.1, 1.3, 1.7, 3.4, 3.8, 5.2, 5.7, 7.3]
    >>> X = np.column_stack([np.ones(8), np.arange(8)])
    >>> line = ul.loo(y, ul.LinearModel(X, sigma=1, prior_sd=5))
    >>> level = ul.loo(y, ul.NormalMean(sigma=1, prior_sd=5))
    >>> lower, upper = ul.difference(line, level).interval()
    >>> lower > 0
    True
    """
    return subtract(as_result("a", a), as_result("b", b), ("a", "b"), mean_design)


def as_result(name: Any, entry: Any, **options: Any) -> Any:
    """The entry if it is a result, saved or not, and else what `loo` makes of it."""
    if isinstance(entry, _arviz.ELPDData):
        return entry
    if isinstance(entry, tuple) and len(entry) == 2 and not np.isscalar(entry[1]):
        raise TypeError(f"For the model {name!r}, got a pair. Pass ul.loo(data, model) instead.")
    try:
        entry = restored(entry)
        return entry if isinstance(entry, _arviz.ELPDData) else loo(entry, **options)
    except (TypeError, ValueError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"For the model {name!r}: {error}") from error


def subtract(a: Any, b: Any, names: tuple[str, str], mean_design: Any = None) -> Difference:
    """The result a minus the result b."""
    order, like = pair(a, b, names), terms_of(a, names[0])
    terms = like.values.ravel() - terms_of(b, names[1]).values.ravel()[order.terms]
    estimate, var_naive = float(terms.sum()), float(len(terms) * terms.var(ddof=1))
    first, second = source_of(a), source_of(b)
    if first is None or second is None:
        return Difference._of(Report.without_model(estimate, var_naive, len(terms)))

    columns = [first.mean_design, second.mean_design[order.rows]]
    if mean_design is not None and like.size == len(order.rows):  # groups have no use for it
        columns.append(numbers_by_row(mean_design, like, "mean_design", first.default_labels, True))
    options = zip(a._details.report.assume, b._details.report.assume, strict=True)
    assume = Assumptions(*(mine and theirs for mine, theirs in options))
    mine, theirs = a._details.validation(), b._details.validation().take(*order)
    theirs = _on_one_scale(mine, theirs, Response.of(first), Response.of(second, order.rows))
    found = uncertainty(mine, theirs, np.hstack(columns), assume)
    return Difference._of(Report(estimate, var_naive, found, assume))


def _on_one_scale(a: Validation, b: Validation, mine: Response, theirs: Response) -> Validation:
    """b, with a's numbers wherever they differ by rounding. It warns if the scales differ."""
    if not same_response(mine.y, theirs.y):
        if jacobian_is_off(mine, theirs):
            warn(
                "log_jacobian does not fit the two responses, so their elpd are on different "
                "scales. For z(y) it must be log |dz/dy| at each observation: -np.log(y) for log y."
            )
        return b
    b = b._replace(y=np.append(mine.y, b.y[len(mine.y) :]))
    if np.allclose(mine.log_jacobian, theirs.log_jacobian, rtol=SINGLE, atol=SINGLE):
        return b._replace(log_jacobian=a.log_jacobian)
    warn(
        "Two models of the same response have different log_jacobian, so their elpd are on "
        "different scales. Pass the same one to both."
    )
    return b
