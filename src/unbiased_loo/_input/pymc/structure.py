"""Sort a model's variables into coefficients and scales, or refuse the model."""

from collections.abc import Iterable
from typing import Any, NamedTuple, NoReturn

from pymc.distributions.transforms import _default_transform
from pytensor.tensor.random.type import RandomType

from ..._feedback import listing
from .affine import Dependence, dependence, op_names, upstream

GAUSSIAN = ("Normal", "MvNormal", "Flat")
INTERVAL_TRANSFORMS = {"LogTransform", "LogOddsTransform", "IntervalTransform", "LogExpM1"}


class Structure(NamedTuple):
    """A Normal likelihood, and the variables that it depends on, parents first."""

    observed: Any
    mean: Any
    sigma: Any
    coefficients: list[Any]
    scales: dict[Any, Any]  # to the transform that maps each to the real line, if it has one
    logs: set[Any]  # those whose exp is the scale
    scales_in_mean: frozenset[Any]  # those that reach the mean, or a coefficient's prior


def refuse(variables: Iterable[Any], reason: str) -> NoReturn:
    """Raise the error for an unsupported model."""
    raise ValueError(
        f"No exact LOO for this model, because of {listing(sorted(v.name for v in variables))}: "
        f"{reason}. Supported is a Normal likelihood whose mean is affine in normal or flat "
        "coefficients, with at most three unknown scales. For other models, use az.loo."
    )


def kind(rv: Any) -> str:
    """The name of the variable's distribution."""
    return type(rv.owner.op).__name__.removesuffix("RV")


def parameters(rv: Any) -> list[Any]:
    """The mean and the sd or covariance of a Gaussian variable; nothing for a flat one."""
    return list(rv.owner.op.dist_params(rv.owner))


def analyse(model: Any, observed: Any) -> Structure:
    """The structure of a supported model. Any other is refused."""
    if model.potentials:
        refuse(model.potentials, "a Potential changes the posterior in a way of its own")
    if hasattr(observed.type, "dims"):
        refuse([observed], "it is from pymc.dims, which is not supported; write it with pm.Normal")
    if "Minibatch" in kind(observed):
        refuse([observed], "it has a total_size, as for a Minibatch")
    if kind(observed) == "LogNormal":
        refuse([observed], "its likelihood is LogNormal; model log y as Normal, with log_jacobian")
    if kind(observed) != "Normal":
        refuse([observed], f"its likelihood is {kind(observed)}, not a plain Normal")
    relevant = set(upstream([observed])) & set(model.basic_RVs)
    free = [rv for rv in model.free_RVs if rv in relevant]
    _check_surroundings(model, observed, relevant)

    logs = _log_scales([observed, *free], free)
    scales = {rv: _transform(model, rv) for rv in free if rv in logs or not _is_gaussian(model, rv)}
    coefficients = [rv for rv in free if rv not in scales]
    leaves = {rv: Dependence(scales=frozenset([rv])) for rv in scales}
    leaves |= {rv: Dependence(coefficients=frozenset([rv])) for rv in coefficients}

    for rv in scales:
        for parameter in rv.owner.inputs:
            if parents := dependence(parameter, leaves).coefficients:
                refuse([rv, *parents], "a scale's prior depends on a coefficient")
    in_mean: frozenset[Any] = frozenset()
    for rv in [observed, *coefficients]:
        if kind(rv) == "Flat":
            continue
        mean, spread = (dependence(parameter, leaves) for parameter in parameters(rv))
        if mean.nonaffine:
            culprits, op = mean.nonaffine
            refuse(
                culprits, f"the mean of {rv.name!r} is not affine in it, since it goes through {op}"
            )
        if spread.coefficients:
            refuse(
                spread.coefficients, f"it is a coefficient, but the sd of {rv.name!r} depends on it"
            )
        for part in [mean] if rv is observed else [mean, spread]:
            if part.kink:
                refuse(
                    part.kink[0], f"it reaches a mean through {part.kink[1]}, which is not smooth"
                )
            in_mean |= part.scales
    mean, sigma = parameters(observed)
    return Structure(observed, mean, sigma, coefficients, scales, logs, in_mean)


def _check_surroundings(model: Any, observed: Any, relevant: set[Any]) -> None:
    """Refuse whatever else would bear on the posterior."""
    for rv in model.basic_RVs:
        if rv in relevant:
            _check_plain(model, rv)
        if rv is observed or not relevant.intersection(upstream([rv])):
            continue
        if rv in model.observed_RVs:
            refuse([rv], f"it is observed too, and shares parameters with {observed.name!r}")
        # A variable that nothing observed depends on integrates out, if its density is normalised.
        if rv not in relevant and (_is_constrained(model, rv) or "Custom" in kind(rv)):
            refuse([rv], "its density may act on the other parameters as a Potential does")


def _check_plain(model: Any, rv: Any) -> None:
    if kind(rv) in GAUSSIAN:
        refuse_draws(rv, [model.rvs_to_values[rv], *parameters(rv)], model.basic_RVs)
    if set(upstream([model.rvs_to_values[rv]])) & set(model.basic_RVs):
        refuse([rv], "its observations depend on parameters")
    if rv.dtype != "float64":
        refuse([rv], f"it is {rv.dtype}, and parameters must be continuous and float64")


def refuse_draws(rv: Any, graphs: list[Any], named: Iterable[Any]) -> None:
    """Refuse a variable whose graphs hold random draws other than the named variables."""
    if any(isinstance(variable.type, RandomType) for variable in upstream(graphs, stop=named)):
        refuse([rv], "it depends on a Minibatch, or on random draws such as a .dist()")


def _is_constrained(model: Any, rv: Any) -> bool:
    transform = model.rvs_to_transforms[rv]
    return transform is not None and type(transform) is not type(
        _default_transform(rv.owner.op, rv)
    )


def _is_gaussian(model: Any, rv: Any) -> bool:
    return kind(rv) in GAUSSIAN and model.rvs_to_transforms[rv] is None


def _log_scales(outputs: list[Any], free: list[Any]) -> set[Any]:
    """The variables v that appear, each alone, within an exp(v)."""
    found = set()
    for variable in upstream(outputs):
        if variable.owner is not None and op_names(variable.owner.op)[0] == "Exp":
            inside = set(upstream([variable], stop=free)).intersection(free)
            found |= inside if len(inside) == 1 else set()
    return found


def _transform(model: Any, rv: Any) -> Any:
    """The transform of a scale. A variable that cannot be one is refused."""
    name = kind(rv)
    if "LKJ" in name or "Wishart" in name:
        refuse([rv], "it makes the group effects correlated")
    if any(word in name for word in ("Censored", "Hurdle", "Dirac")):
        refuse([rv], f"its {name} prior has a point mass")
    transform = model.rvs_to_transforms[rv] or _default_transform(rv.owner.op, rv)
    if rv.owner.op.ndim_supp > 0 or (
        transform and not INTERVAL_TRANSFORMS.intersection(op_names(transform))
    ):
        refuse([rv], f"it is a constrained {name} variable, and coefficients must be free")
    return transform
