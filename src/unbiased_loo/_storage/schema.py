"""The stored form of a result or a difference: a dict of numbers, arrays and text.

Datasets and pickles both hold this form. Every stored key is spelled out in this file, so the
classes can be renamed freely. The keys cannot: the files in tests/data hold them.

To store a new field, write it in the ``_write`` function of its part, and read it with a default in
the matching ``_read`` function. If an earlier release would misread the new files, give it a new
number in `format_of`, and fixtures in tests/data.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from unbiased_loo._core.estimate import Estimate
from unbiased_loo._core.folds import NO_FOLD, Folds
from unbiased_loo._core.gaussian import Gaussian
from unbiased_loo._core.intervals import FixedDesignInterval, NewRowsInterval
from unbiased_loo._core.methods import METHODS, Diagnostics
from unbiased_loo._core.obstacles import Obstacle
from unbiased_loo._core.scores import FoldScores, Response
from unbiased_loo._core.user_models import NormalMean
from unbiased_loo._core.variances import Assumptions, Variances
from unbiased_loo._engines.gaussian.influence import GaussianInfluence
from unbiased_loo._engines.local_effects.influence import LevelInfluence
from unbiased_loo._engines.psis.influence import DrawInfluence
from unbiased_loo._engines.refits.influence import RefitInfluence

# Format 3 added the results that come from a fit's draws. The others are still written in format 2,
# which earlier releases read.
GAUSSIAN_FORMAT = 2
NEWEST_FORMAT = 3

State = dict[str, Any]

# An interval's stored keys, and the field that each holds. One that is missing has a NaN centre.
NEW_ROWS_KEYS = {
    "new_rows_centre": "centre",
    "new_rows_scale": "scale",
    "new_rows_dof": "dof",
    "new_rows_below": "curvature_below",
    "new_rows_above": "curvature_above",
}
FIXED_DESIGN_KEYS = {
    "fixed_design_centre": "centre",
    "fixed_design_variance": "variance",
    "fixed_design_noise_part": "noise_part",
    "fixed_design_dof": "dof",
    "fixed_design_noise_dof": "noise_dof",
}
NO_NEW_ROWS = NewRowsInterval(centre=np.nan, scale=np.nan, dof=np.nan)


def check_format(number: int) -> None:
    """Refuse a form from a later release."""
    if number > NEWEST_FORMAT:
        raise ValueError(
            f"This was saved in format {number}, but this release reads up to format "
            f"{NEWEST_FORMAT}. Upgrade unbiased-loo."
        )


def format_of(state: State) -> int:
    """The number of the earliest format that holds this state."""
    from_draws = "n_samples" in state or Obstacle.FROM_DRAWS.value in state.get("obstacles", "")
    return NEWEST_FORMAT if from_draws or "refitted" in state else GAUSSIAN_FORMAT


def write_result(scores: FoldScores) -> State:
    """A result in its stored form. What it lacks is left out."""
    # The public fields that follow from the rest, such as se, are there for other readers.
    state: State = {**scores.fields(), **_write_estimate(scores.estimate, "elpd")}
    state |= {
        "p": scores.p,
        "n_data_points": scores.folds.count,
        "quadrature_error": scores.diagnostics.error,
        "mcse": scores.diagnostics.mcse,
        "model": scores.model,
        "notes": "\n".join(scores.all_notes()),
        "integration": scores.method.name,
        "integration_notes": "\n".join(scores.notes),
        "warning": scores.warning,
        "grouped": scores.folds.grouped,
    }
    if scores.terms is not None:
        state["elpd_i"] = scores.folds.labelled(scores.terms)
    if scores.diagnostics.pareto_k is not None:
        state["pareto_k"] = scores.diagnostics.pareto_k.reshape(scores.folds.labels.shape)
    if len(scores.diagnostics.refitted):
        state["refitted"] = scores.was_refitted.reshape(scores.folds.labels.shape)
    if scores.response is not None:
        state |= _write_response(scores.response)
    if isinstance(scores.influence, GaussianInfluence):
        state |= _write_gaussian(scores.influence)
    if isinstance(scores.influence, DrawInfluence | RefitInfluence):
        state |= _write_draws(scores.influence, scores.folds)
    if scores.diagnostics.draws:
        state["n_samples"] = scores.diagnostics.draws
    return state


def read_result(state: State) -> FoldScores:
    """The result that `write_result` describes."""
    folds = _read_folds(state)
    pareto_k = state.get("pareto_k")
    scores = FoldScores(
        folds=folds,
        terms=state["elpd_i"].values.ravel() if "elpd_i" in state else None,
        estimate=_read_estimate(state, "elpd"),
        p=state["p"],
        method=METHODS[state["integration"]],
        model=state["model"],
        diagnostics=Diagnostics(
            error=state["quadrature_error"],
            mcse=state["mcse"],
            pareto_k=None if pareto_k is None else np.ravel(pareto_k),
            draws=int(state.get("n_samples", 0)),
            refitted=np.flatnonzero(state.get("refitted", [])),
        ),
        warning=bool(state["warning"]),
        notes=tuple(state["integration_notes"].splitlines()),
    )
    if not any(key.startswith("source_") for key in state):
        return scores
    if "source_roots" in state:
        response = _read_response(state, folds) if "source_y" in state else None
        return replace(scores, response=response, influence=_read_refits(state))

    influence = _read_gaussian(state, folds)
    if influence.hyperparameter_scores is None and not scores.method.all_known:
        influence = influence.with_scores_of_one_scale()
    return replace(scores, response=_read_response(state, folds), influence=influence)


def write_difference(estimate: Estimate) -> State:
    """A difference in its stored form."""
    state = _write_estimate(estimate, "elpd_diff")
    if estimate.doubtful:
        state["warning"] = True
    if estimate.heavy_tail:
        state["heavy_tail"] = True
    return state


def read_difference(state: State) -> Estimate:
    """The difference that `write_difference` describes."""
    # An earlier release could bend an end inward, and then widened the interval when it was read.
    outward = {key: max(state[key], 0.0) for key in ("new_rows_below", "new_rows_above")}
    return replace(
        _read_estimate(state | outward, "elpd_diff"),
        doubtful=state.get("warning", False),
        heavy_tail=state.get("heavy_tail", False),
    )


def _write_estimate(estimate: Estimate, value_key: str) -> State:
    variances = estimate.variances
    return {
        value_key: estimate.value,
        "var_naive": estimate.var_naive,
        "var_unbiased": float(variances.var_unbiased),
        "var_error": float(variances.var_error),
        "bias": float(variances.bias),
        **_write_interval(variances.fixed_design, FIXED_DESIGN_KEYS),
        **_write_interval(estimate.new_rows or NO_NEW_ROWS, NEW_ROWS_KEYS),
        "naive": estimate.naive,
        "obstacles": " ".join(obstacle.value for obstacle in variances.obstacles),
        "zero_skewness": estimate.assumptions.zero_skewness,
        "zero_excess_kurtosis": estimate.assumptions.zero_excess_kurtosis,
    }


def _read_estimate(state: State, value_key: str) -> Estimate:
    fixed_design = _read_interval(state, FIXED_DESIGN_KEYS)
    new_rows = _read_interval(state, NEW_ROWS_KEYS)
    variances = Variances(
        var_unbiased=state["var_unbiased"],
        var_error=state["var_error"],
        bias=state["bias"],
        fixed_design=FixedDesignInterval(**fixed_design) if fixed_design else None,
        obstacles=tuple(Obstacle(name) for name in state["obstacles"].split()),
    )
    assumptions = Assumptions(
        zero_skewness=bool(state["zero_skewness"]),
        zero_excess_kurtosis=bool(state["zero_excess_kurtosis"]),
    )
    return Estimate(
        value=state[value_key],
        var_naive=state["var_naive"],
        variances=variances,
        assumptions=assumptions,
        new_rows=NewRowsInterval(**new_rows) if new_rows else None,
        naive=bool(state["naive"]),
    )


def _write_interval(
    interval: NewRowsInterval | FixedDesignInterval | None, keys: Mapping[str, str]
) -> State:
    if interval is None:
        return dict.fromkeys(keys, np.nan)
    return {key: float(getattr(interval, field)) for key, field in keys.items()}


def _read_interval(state: State, keys: Mapping[str, str]) -> State:
    """The interval's fields, or none if it does not exist."""
    fields = {field: state[key] for key, field in keys.items()}
    return {} if np.isnan(fields["centre"]) else fields


def _read_folds(state: State) -> Folds:
    template = state.get("elpd_i")
    grouped = bool(state["grouped"])
    if "source_folds" not in state:
        return Folds(int(state["n_data_points"]), template=template, grouped=grouped)
    of_row = state["source_folds"]
    return Folds.of(of_row[of_row != NO_FOLD], template, grouped)


def _write_response(response: Response) -> State:
    state: State = {
        "source_y": response.y,
        "source_mean_design": response.mean_design,
        "source_default_labels": response.default_labels,
    }
    if response.log_jacobian is not None:
        state["source_log_jacobian"] = response.log_jacobian
    return state


def _read_response(state: State, folds: Folds) -> Response:
    return Response(
        y=state["source_y"][: folds.rows],
        log_jacobian=state.get("source_log_jacobian"),
        mean_design=state["source_mean_design"],
        default_labels=bool(state["source_default_labels"]),
    )


def _write_draws(influence: DrawInfluence | RefitInfluence, folds: Folds) -> State:
    if isinstance(influence, RefitInfluence):
        return _write_draws(influence.others, folds) | {"source_refit_rows": influence.rows}
    state = {"source_roots": influence.roots, "source_terms": influence.terms}
    if not folds.are_rows:
        state["source_folds"] = folds.of_row
    if isinstance(influence, LevelInfluence):
        state["source_parts"] = influence.parts
        state["source_shifts"] = influence.shifts
    return state


def _read_refits(state: State) -> DrawInfluence | RefitInfluence:
    others = _read_draws(state)
    if "source_refit_rows" not in state:
        return others
    refitted = np.flatnonzero(state["refitted"])
    return RefitInfluence(others=others, refitted=refitted, rows=state["source_refit_rows"])


def _read_draws(state: State) -> DrawInfluence:
    if "source_parts" not in state:
        return DrawInfluence(roots=state["source_roots"], terms=state["source_terms"])
    return LevelInfluence(
        roots=state["source_roots"],
        terms=state["source_terms"],
        parts=state["source_parts"],
        shifts=state["source_shifts"],
    )


def _write_gaussian(influence: GaussianInfluence) -> State:
    """``source_y`` is written again here, with the rows of any other observed variables."""
    model = influence.model
    state: State = {"source_y": influence.y, "source_sigma": model.sigma}
    if not influence.by_row:
        state["source_folds"] = influence.folds.padded(len(influence.y))
    if influence.hyperparameter_scores is not None:
        state["source_scores"] = influence.hyperparameter_scores

    if isinstance(model, NormalMean):
        return state | {"source_prior_sd": model.prior_sd, "source_prior_mean": model.prior_mean}
    state |= {"source_mean": model.mean, "source_root": model.root}
    if not sparse.issparse(model.design):
        return state | {"source_design": model.design}
    compressed = sparse.csr_array(model.design)
    return state | {
        "source_data": compressed.data,
        "source_indices": compressed.indices,
        "source_indptr": compressed.indptr,
    }


def _read_gaussian(state: State, folds: Folds) -> GaussianInfluence:
    return GaussianInfluence(
        y=state["source_y"],
        model=_read_model(state),
        folds=folds,
        hyperparameter_scores=state.get("source_scores"),
    )


def _read_model(state: State) -> NormalMean | Gaussian:
    if "source_prior_sd" in state:
        return NormalMean(
            sigma=state["source_sigma"],
            prior_sd=state["source_prior_sd"],
            prior_mean=state["source_prior_mean"],
        )
    if "source_design" in state:
        design = state["source_design"]
    else:
        parts = state["source_data"], state["source_indices"], state["source_indptr"]
        design = sparse.csr_array(parts, shape=(len(state["source_y"]), len(state["source_root"])))
    return Gaussian(
        mean=state["source_mean"],
        design=design,
        root=state["source_root"],
        sigma=state["source_sigma"],
    )
