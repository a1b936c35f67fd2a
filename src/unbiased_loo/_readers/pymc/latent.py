"""Rewrite a model's variables in standard normal or flat coefficients u, and hyperparameters θ.

A Gaussian variable becomes mean + root @ u, so centred and non-centred forms come out the same.
Whichever u then turns out to enter non-linearly is made a hyperparameter, and the rewriting starts
again. So no more are fixed than must be.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from pytensor.compile.builders import OpFromGraph
from scipy import special

from unbiased_loo._core.arrays import Array
from unbiased_loo._core.conditional import MEAN
from unbiased_loo._readers.pymc.affine import algebra
from unbiased_loo._readers.pymc.affine.forms import Form, add
from unbiased_loo._readers.pymc.affine.tape import NonlinearError, coefficient_free
from unbiased_loo._readers.pymc.autoregression import series
from unbiased_loo._readers.pymc.graphs.evaluate import Evaluator, StrayDrawError
from unbiased_loo._readers.pymc.graphs.nodes import inlined, kind, parameters, refuse, upstream
from unbiased_loo._readers.pymc.hyperparameters import hyperparameter
from unbiased_loo._readers.pymc.observed import observed_values

T = TypeVar("T")
STRAY = "it depends on a Minibatch, or on random draws such as a .dist()"
COMPOSED = ("ZeroSumNormal", "RandomWalk", "KroneckerNormal")  # of others, in a graph of their own
ZERO_SUM = "ZeroSumNormal", "ZeroSumTransform"  # the one transform that constrains nothing more
HEAVY = ("Laplace", "StudentT", "Cauchy")  # normal, given a variance with a gamma distribution


class NotGaussianError(Exception):
    """The variable is drawn from another distribution."""


class Latent(Evaluator):
    """One attempt. ``fixed`` has the variables in θ, with the elements if they are not all."""

    def __init__(self, model: Any, fixed: dict[Any, Any], natural: bool) -> None:
        super().__init__(observed_values(model))
        self.model, self.fixed, self.natural = model, fixed, natural
        self.owners: list[Any] = []  # the variable behind each coefficient
        self.flat: list[bool] = []  # whether each is flat
        self.hyperparameters: list[Any] = []  # the variable behind each element of θ
        self.log_priors: list[Form] = []  # the terms of θ's log density
        self.sds: list[Form] = []  # where one is negative, the density is 0
        self._current: Any = None
        self._composing = False

    def within(self, rv: Any, work: Callable[[], T]) -> T:
        """Do work on behalf of a variable, which gets any new coefficients and the blame."""
        self._current = rv
        try:
            return work()
        except StrayDrawError:
            refuse([rv], STRAY)
        except NotImplementedError as error:
            refuse([rv], f"PyMC cannot give its shape or its density ({str(error).rstrip('.')})")
        finally:
            self.hyperparameters += [rv] * (len(self.tape.unknowns) - len(self.hyperparameters))

    def define(self, rv: Any) -> None:
        """Give a free variable its form."""
        transform = self.model.rvs_to_transforms[rv]
        free = transform is None or (kind(rv), type(transform).__name__) == ZERO_SUM
        if free and self.fixed.get(rv, ()) is not None:
            try:
                self.values[rv] = self.within(rv, lambda: self.generate(rv))
                self.rough.update([rv] if self.rough.intersection(rv.owner.inputs) else [])
                return
            except NotGaussianError:
                self.fixed[rv] = None
                if rv in self.owners[-1:] + self.hyperparameters[-1:]:  # a part has been made
                    raise NonlinearError(np.empty(0, int)) from None
        self.fixed[rv] = None
        self.values[rv] = self.within(rv, lambda: self._hyperparameter(rv, transform))

    def _hyperparameter(self, rv: Any, transform: Any) -> Form:
        if kind(rv) == "LogNormal" and not self.natural and self._is_hierarchical(rv, transform):
            t, (mean, sd) = self._fixed_standard(self.shape(rv)), map(self, parameters(rv))
            self.sds.append(
                coefficient_free(sd)
            )  # non-centred, since a centred one's density has no mode
            return self.tape.map(np.exp, add(mean, algebra.multiply(self.tape, sd, t)))
        if not self.natural:
            value, density = hyperparameter(self, rv, transform)
            self.log_priors.append(density)
            return value
        # A fit's draws need no prior, but the variables that it depends on must be drawn too.
        value = self.tape.unknown(self.shape(rv))
        for parent in set(upstream(rv.owner.inputs, self.model.basic_RVs)) & set(
            self.model.free_RVs
        ):
            coefficient_free(self.values[parent])
        return value

    def _is_hierarchical(self, rv: Any, transform: Any) -> bool:
        plain = transform is None or type(transform).__name__ == "LogTransform"
        return plain and isinstance(self(parameters(rv)[1]), Form)

    def _fixed_standard(self, shape: tuple[int, ...]) -> Form:
        """New elements of θ, which are standard normal."""
        t = self.tape.unknown(shape)
        self.log_priors.append(algebra.total(self.tape.map(np.square, t)).times(-0.5))
        return t

    def draw(self, rv: Any) -> Any:
        """Within a composed variable, a draw is one of its parts."""
        return self.generate(rv) if self._composing else super().draw(rv)

    def _standard(self, shape: tuple[int, ...], flat: bool = False) -> Form:
        """New coefficients, or elements of θ where they are fixed."""
        size, start = int(np.prod(shape)), len(self.owners)
        self.owners += [self._current] * size
        self.flat += [flat] * size
        form = Form.symbols(shape, coefficient=np.arange(start, start + size))
        if chosen := sorted(self.fixed.get(self._current) or ()):
            t = self._fixed_standard((len(chosen),))
            form.coefficient[chosen], form.factor[chosen] = MEAN, t.factor
        return form

    def generate(self, rv: Any) -> Form:
        """The form of a variable that is Gaussian given θ."""
        name, tape = kind(rv), self.tape
        if name == "Flat":
            return self._standard(self.shape(rv), flat=True)
        if name == "Normal" or (name in HEAVY and not self.natural):
            *dof, mean, sd = map(self, parameters(rv))
            shape = np.broadcast_shapes(self.shape(rv), mean.shape, sd.shape)
            self.sds.append(sd := coefficient_free(sd))
            if name in HEAVY:
                sd = algebra.multiply(tape, sd, self._mixing(name, dof, shape))
            return add(mean, algebra.multiply(tape, sd, self._standard(shape)))
        if name == "MvNormal":
            mean, cov = map(self, parameters(rv))
            root, u = algebra.cholesky(tape, cov), self._standard(self.shape(rv))
            return add(mean, algebra.matvec(tape, root, u))
        if name == "MatrixNormal":
            mean, left, right = map(self, parameters(rv))
            u = algebra.matmul(tape, coefficient_free(left), self._standard(self.shape(rv)))
            return add(mean, algebra.matmul(tape, u, coefficient_free(right).transpose()))
        if name not in (*COMPOSED, "AutoRegressive") and not (
            "Custom" in name and isinstance(rv.owner.op, OpFromGraph)
        ):
            raise NotGaussianError
        composing, self._composing = self._composing, True
        try:
            if name == "AutoRegressive":
                return self._autoregression(rv)
            return Form.of(self(inlined(rv.owner)[rv.index]))
        finally:
            self._composing = composing

    def _mixing(self, name: str, dof: list[Any], shape: tuple[int, ...]) -> Form:
        """The sds that make a normal heavy-tailed, from t = log g with g ~ Gamma(a, a).

        The variance is 2g for a Laplace, with a = 1, and 1/g for a t with 2a degrees of freedom.
        """
        a, t = (
            coefficient_free(dof[0]).times(0.5) if dof else 0.5 + 0.5 * (name == "Laplace"),
            self.tape.unknown(shape),
        )

        def log_density(t: Array, a: Array) -> Array:
            return a * (np.log(a) + t - np.exp(t)) - special.gammaln(a)

        self.log_priors.append(algebra.total(self.tape.map(log_density, t, a)))
        if name == "Laplace":
            return self.tape.map(np.exp, t.times(0.5)).times(2**0.5)
        return self.tape.map(np.exp, t.times(-0.5))

    def _autoregression(self, rv: Any) -> Form:
        """Its inputs are the lags' coefficients, after any constant, its sd, start and steps."""
        op, tape = rv.owner.op, self.tape
        rho, sd, first, steps = map(self, rv.owner.inputs[:4])
        rho, first, steps, batch = Form.of(rho), Form.of(first), int(steps), first.shape[:-1]
        self.sds.append(sd := coefficient_free(sd))
        shocks = algebra.multiply(tape, sd.reshape(*sd.shape, 1), self._standard((*batch, steps)))
        if op.constant_term:
            shocks = add(shocks, rho.take(rho.positions[..., :1]))
        lags = rho.take(rho.positions[..., int(op.constant_term) :])
        return series(tape, lags, first, shocks)


def rewrite(
    model: Any, free: list[Any], natural: bool, finish: Callable[[Latent], T], most: int | None
) -> T | None:
    """Define the free variables and then finish, fixing more until all that is left is linear.

    If ``natural``, θ holds the fixed variables' own values, as a fit has them. The result is None
    if θ has more elements than ``most``.
    """
    chosen: dict[Any, Any] = {}
    while True:
        latent = Latent(model, chosen, natural)
        try:
            for rv in free:
                latent.define(rv)
                if most is not None and len(latent.tape.unknowns) > most:
                    return None
            return finish(latent)
        except NonlinearError as error:
            for rv in {latent.owners[j] for j in error.coefficients}:
                if rv in model.observed_RVs:
                    refuse([rv], "it is not a linear function of its own normal noise")
                # A Normal stays non-centred, and only those of its elements are fixed.
                own = np.array([j for j in error.coefficients if latent.owners[j] is rv])
                plain = kind(rv) == "Normal" and not natural
                elements = (own - latent.owners.index(rv)).tolist()
                chosen[rv] = {*chosen.get(rv, ()), *elements} if plain else None
