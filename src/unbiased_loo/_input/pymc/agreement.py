"""Hold a model against the fit beside it, to see whether the posterior was drawn from it.

Stored copies of the inputs cannot tell, since predicting overwrites them. The sampler's log density
can. Failing that, the log-likelihood and the draws themselves do.
"""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ... import _arviz
from ..._feedback import listing
from ..._maths import Array
from ..draws import SAMPLE_DIMS
from .algebra import total
from .evaluate import StrayDrawError
from .forms import Form, add
from .graph import upstream
from .hyperparameters import log_density
from .observed import changed_data
from .posterior import Posterior

TOLERANCE = 1e-4  # of a log density, beyond its rounding
# With any of these, another step has moved the draw since its log density was stored.
OTHER_STEPS = {"accept", "accepted", "nstep_out", "p_jump", "scaling", "variable_inclusion"}


class Agreement(NamedTuple):
    """Whether the fit is shown to be of the model, and what differs if it is shown not to be."""

    confirmed: bool = False
    difference: str | None = None


def agreement(model: Any, container: Any, posterior: Posterior | None) -> Agreement:
    """Compare the model with all that the fit holds."""
    changed = changed_data(model, container)
    stale = f"the model's {listing(changed)} changed since this fit was made" if changed else None
    if posterior is None or not model.free_RVs:
        return Agreement(False, stale)
    if absent := [rv for rv in model.free_RVs if rv not in posterior.values]:
        return Agreement(False, stale or _absence(posterior, absent))
    try:
        check = _Check(posterior, container)
    except (StrayDrawError, NotImplementedError):  # a part that LOO does not need has no density
        return Agreement(False, stale)

    stored = check.stored_density()
    if stored is not None and check.density_agrees(stored):
        return Agreement(True)
    if stale and (stored is not None or check.likelihood_differs(check.spaced(4)) != []):
        return Agreement(False, stale)
    if names := check.likelihood_differs(check.spaced(4)):
        return Agreement(False, _likelihood(names, posterior))
    if stored is not None:
        return Agreement(False, check.blame(stored))
    return Agreement(False, check.displaced())


def _absence(posterior: Posterior, absent: list[Any]) -> str | None:
    """What is wrong if the fit lacks variables. It may just have been saved without them."""
    draws, model = posterior.draws, posterior.model
    if reshaped := [rv.name for rv in absent if rv.name in draws]:
        return f"the fit's {listing(reshaped)} has another shape than the model's"
    kept = set(upstream(x for x in [*model.deterministics, *posterior.values] if x.name in draws))
    if lacking := [rv.name for rv in absent if rv not in kept]:
        return f"the fit has no draws of the model's {listing(lacking)}"
    return None


def _likelihood(names: list[str], posterior: Posterior) -> str:
    extra = [name for name in posterior.draws if name not in posterior.model.named_vars]
    more = f", and the model lacks the fit's {listing(extra)}" if extra else ""
    return f"the likelihood of {listing(names)} differs, in its predictors, data or formula{more}"


class _Check:
    """The model's log density at the fit's draws, by variable, on the sampler's scale."""

    def __init__(self, posterior: Posterior, container: Any) -> None:
        self.posterior, self.container, model = posterior, container, posterior.model
        self.variables = list(dict.fromkeys([*model.observed_RVs, *model.free_RVs]))
        evaluate, terms = posterior.evaluate, []
        for rv in self.variables:
            term = total(Form.of(log_density(evaluate, rv, evaluate(rv))))
            if (transform := model.rvs_to_transforms.get(rv)) is not None:
                slope = transform.log_jac_det(
                    transform.forward(rv, *rv.owner.inputs), *rv.owner.inputs
                )
                term = add(term, total(Form.of(evaluate(slope))))
            terms.append(term)
        self.function = posterior.function(terms)
        first = next(iter(posterior.values.values()))
        self.count = first.shape[0] * first.shape[1]
        floats = [x.dtype for x in posterior.values.values() if x.dtype.kind == "f"]
        self.eps = max([1e-15, *(float(np.finfo(dtype).eps) for dtype in floats)])

    def spaced(self, count: int) -> np.ndarray:
        """So many draws, spread over the chains."""
        return np.unique(np.linspace(0, self.count - 1, count).astype(int))

    def values(self, picks: np.ndarray) -> dict[Any, Array]:
        """Each variable at these draws."""
        pairs = self.posterior.values.items()
        return {
            rv: x[np.divmod(picks, x.shape[1])].reshape(len(picks), -1).astype(float)
            for rv, x in pairs
        }

    def terms(self, picks: np.ndarray) -> tuple[Array, Array]:
        """The terms as (variable, draw), and how much rounding the draws can change each."""
        values, rng = self.values(picks), np.random.default_rng(0)
        moved = {
            rv: x * (1 + self.eps * rng.normal(size=x.shape) * rv.dtype.startswith("float"))
            for rv, x in values.items()
        }
        terms, others = np.array(self.function(values)), np.array(self.function(moved))
        rounding = np.nan_to_num(np.abs(terms - others), posinf=0) + 1e-7 * np.nan_to_num(
            np.abs(terms), posinf=0
        )
        return terms, 10 * rounding.max(axis=1)

    def _aligned(self, array: xr.DataArray) -> xr.DataArray | None:
        """The array at the posterior's draws, which may have been thinned."""
        draws = self.posterior.draws
        for dim in SAMPLE_DIMS:
            if dim not in array.dims:
                return None
            own, wanted = array.get_index(dim), draws.get_index(dim)
            if not own.equals(wanted):
                if not (own.is_unique and wanted.isin(own).all()):
                    return None
                array = array.isel({dim: own.get_indexer(wanted)})
        return array.transpose(*SAMPLE_DIMS, ...)

    def stored_density(self) -> Array | None:
        """The sampler's log density at every draw, if it kept one."""
        stats: Any = _arviz.group(self.container, "sample_stats") or {}
        name = next((name for name in ("lp", "logp") if name in stats), None)
        array = None if name is None or OTHER_STEPS & set(stats) else self._aligned(stats[name])
        if array is None or array.ndim > 2 or self.count < 4 or not np.isfinite(array.values).all():
            return None
        return array.values.ravel()

    def density_agrees(self, stored: Array) -> bool:
        """Whether it is the model's, up to a constant. Some samplers store its negative."""
        terms, rounding = self.terms(picks := self.spaced(8))
        gaps = (terms.sum(axis=0) - sign * stored[picks] for sign in (1, -1))
        return any(np.ptp(gap) <= TOLERANCE + rounding.sum() for gap in gaps)

    def likelihood_differs(self, picks: np.ndarray) -> list[str] | None:
        """The observed variables whose stored log-likelihood differs; None if none is stored."""
        group: Any = _arviz.group(self.container, "log_likelihood") or {}
        terms, rounding = self.terms(picks)
        differs = {}
        for rv, term, limit in zip(self.variables, terms, rounding, strict=True):
            stored = (
                self._aligned(group[rv.name])
                if rv in self.posterior.model.observed_RVs and rv.name in group
                else None
            )
            if stored is not None:
                sums = [
                    stored[np.divmod(i, stored.shape[1])].values.sum(dtype=float) for i in picks
                ]
                differs[rv.name] = not np.ptp(term - sums) <= TOLERANCE + limit
        return [name for name, flag in differs.items() if flag] if differs else None

    def blame(self, stored: Array) -> str:
        """What differs. A changed prior leaves a gap that its own variable explains."""
        picks, model = self.spaced(60), self.posterior.model
        (terms, _), values = self.terms(picks), self.values(picks)
        if impossible := [
            rv.name for rv, x in zip(self.variables, terms, strict=True) if not np.isfinite(x).all()
        ]:
            return f"the fit has draws that the distribution of {listing(impossible)} rules out"
        gap = min((terms.sum(axis=0) - sign * stored[picks] for sign in (1, -1)), key=np.std)
        suspects = []
        for rv, term in zip(self.variables, terms, strict=True):
            if rv in values and len(picks) > 20:
                x = values[rv]
                parts = [
                    x[:, :1] ** 0,
                    term[:, None],
                    *(
                        f.sum(axis=1, keepdims=True)
                        for f in (x, x * x, abs(x), np.log(abs(x) + 1e-300))
                    ),
                ]
                parts += [x, x * x] if x.shape[1] <= 8 else []
                basis = np.linalg.qr(np.hstack(parts))[0]
                if np.std(gap - basis @ (basis.T @ gap)) < 0.02 * np.std(gap):
                    suspects.append(rv.name)
        if suspects:
            return f"the prior of {listing(suspects)} differs"
        if self.likelihood_differs(self.spaced(4)) == []:
            return "its priors differ, or its data do and the log-likelihood was computed since"
        names = list(dict.fromkeys(rv.name for rv in model.observed_RVs))
        return f"{_likelihood(names, self.posterior)}, or several priors do"

    def displaced(self) -> str | None:
        """A variable along which the log density has a slope. In its posterior, the mean is 0."""
        if self.count < 100:
            return None
        values, model, names = self.values(self.spaced(100)), self.posterior.model, []
        for rv, x in list(values.items())[:20]:
            transform = type(model.rvs_to_transforms[rv]).__name__
            if rv.dtype.startswith("float") and transform in ("NoneType", "LogTransform"):
                log = transform == "LogTransform"
                step = 1e-3 * (x * np.log(x).std(axis=0) if log else x.std(axis=0))
                up, down = (sum(self.function(values | {rv: x + s})) for s in (step, -step))
                if abs(np.mean(up - down)) > np.std(up - down) + 1e-9:
                    names.append(rv.name)
        if not names:
            return None
        return f"its draws of {listing(names)} are not the model's, or have not converged"
