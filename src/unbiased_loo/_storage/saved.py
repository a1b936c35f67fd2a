"""The saved form of a result: named numbers, arrays and text. docs/formats.md states it.

Datasets and pickles both hold this form, so only this module ties them to the private classes.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from unbiased_loo._core.gaussian import Gaussian
from unbiased_loo._core.obstacles import Obstacle
from unbiased_loo._core.user_models import NormalMean
from unbiased_loo._core.variances import Assumptions
from unbiased_loo._engines.gaussian.uncertainty.fixed_design import FixedDesign
from unbiased_loo._engines.gaussian.uncertainty.new_rows import NewRows, new_rows
from unbiased_loo._engines.gaussian.uncertainty.result import MIN_FOLDS, Uncertainty
from unbiased_loo._output.report import Report
from unbiased_loo._output.results import Details, Difference, LooResult, Source

VERSION = 2  # format 1 has no version, and holds the fields and the terms alone
State = dict[str, Any]


def check_version(version: int) -> None:
    """Refuse a form from a later release."""
    if version > VERSION:
        raise ValueError(
            f"This was saved in format {version}, but this release reads up to format {VERSION}. "
            "Upgrade unbiased-loo."
        )


def result_state(result: LooResult) -> State:
    """A result in its saved form. What it lacks is left out."""
    details, terms = result._details, result.elpd_i
    k = None if terms is None or result.pareto_k is None else np.asarray(result.pareto_k)
    state = result._scalars() | _report_state(details.report)
    state |= {
        "model": result.model,
        "notes": "\n".join(result.notes),
        "integration": details.integration,
        "integration_notes": "\n".join(details.notes),
        "warning": bool(result.warning),
        "grouped": details.grouped,
        "elpd_i": terms,
        "pareto_k": None if k is None or np.isnan(k).all() else k,
    }
    if details.source is not None:
        state |= {f"source_{name}": x for name, x in _source_state(details.source).items()}
    return {name: value for name, value in state.items() if value is not None}


def result_from(state: State) -> LooResult:
    """The result that `result_state` describes."""
    source = section(state, "source_")
    details = Details(
        _report_from(state, "elpd"),
        _source_from(source) if source else None,
        state["model"],
        terms=state.get("elpd_i"),
        integration=state["integration"],
        quadrature_error=state["quadrature_error"],
        mcse=state["mcse"],
        notes=tuple(state["integration_notes"].splitlines()),
        grouped=bool(state["grouped"]),
    )
    if "new_rows_centre" not in state and source and state["n_data_points"] >= MIN_FOLDS:
        # Format 1 had no interval for new rows, but a pointwise result holds all that it takes.
        interval = new_rows(details.validation())
        found = details.report.uncertainty._replace(new_rows=interval, naive=False)
        details = replace(details, report=replace(details.report, uncertainty=found))
    warning, k = bool(state["warning"]), state.get("pareto_k")
    return LooResult._of(details, state["p"], state["n_data_points"], warning, k)


def difference_state(gap: Difference) -> State:
    """A difference in its saved form."""
    return {"elpd_diff": gap.elpd_diff} | _report_state(gap._report)


def difference_from(state: State) -> Difference:
    """The difference that `difference_state` describes."""
    return Difference._of(_report_from(state, "elpd_diff"))


def _report_state(report: Report) -> State:
    found = report.uncertainty
    return {
        "var_naive": report.var_naive,
        **{name: float(getattr(found, name)) for name in ("var_unbiased", "var_error", "bias")},
        **{f"fixed_design_{name}": float(x) for name, x in found.fixed_design._asdict().items()},
        **{f"new_rows_{name}": float(x) for name, x in found.new_rows._asdict().items()},
        "naive": found.naive,
        "obstacles": " ".join(obstacle.name.lower() for obstacle in found.obstacles),
        **report.assume._asdict(),
    }


def _report_from(state: State, estimate: str) -> Report:
    uncertainty = Uncertainty(
        state["var_unbiased"],
        state["var_error"],
        state["bias"],
        FixedDesign(**section(state, "fixed_design_")),
        tuple(Obstacle[name.upper()] for name in state["obstacles"].split()),
    )
    if kept := section(state, "new_rows_"):
        uncertainty = uncertainty._replace(new_rows=NewRows(**kept), naive=bool(state["naive"]))
    elif not uncertainty.has_fixed_design and "too_few" not in state["obstacles"]:
        folds = state.get("n_data_points", np.inf)  # a difference did not keep their number
        uncertainty = uncertainty.with_naive(state[estimate], state["var_naive"], folds)
    assume = Assumptions(*(bool(state[name]) for name in Assumptions._fields))
    return Report(state[estimate], state["var_naive"], uncertainty, assume)


def _source_state(source: Source) -> State:
    model = source.model
    state = {
        "y": source.y,
        "log_jacobian": source.log_jacobian,
        "mean_design": source.mean_design,
        "default_labels": source.default_labels,
        "folds": source.folds,
        "scores": source.scores,
        "sigma": model.sigma,
    }
    if isinstance(model, NormalMean):
        return state | {"prior_sd": model.prior_sd, "prior_mean": model.prior_mean}
    state |= {"mean": model.mean, "root": model.root}
    if not sparse.issparse(model.design):
        return state | {"design": model.design}
    rows = sparse.csr_array(model.design)
    return state | {"data": rows.data, "indices": rows.indices, "indptr": rows.indptr}


def _source_from(state: State) -> Source:
    model: NormalMean | Gaussian
    if "prior_sd" in state:
        model = NormalMean(**{name: state[name] for name in ("sigma", "prior_sd", "prior_mean")})
    else:
        design = state.get("design")
        if design is None:
            parts = state["data"], state["indices"], state["indptr"]
            design = sparse.csr_array(parts, shape=(len(state["y"]), len(state["root"])))
        model = Gaussian(state["mean"], design, state["root"], state["sigma"])
    return Source(
        state["y"],
        model,
        state.get("log_jacobian"),
        state["mean_design"],
        bool(state["default_labels"]),
        state.get("folds"),
        state.get("scores"),
    )


def section(state: Mapping[Any, Any], prefix: str) -> State:
    """The entries whose names start with the prefix, without it."""
    return {name.removeprefix(prefix): x for name, x in state.items() if name.startswith(prefix)}
