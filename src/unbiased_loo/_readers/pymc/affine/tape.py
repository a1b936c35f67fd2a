"""Record the factors, the functions of the hyperparameters θ, and replay them on many nodes.

Whatever is linear stays in the forms. So a tape has few steps, and they work on the distinct values
only: one noise sd for each group, not one for each row.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from unbiased_loo._core import limits
from unbiased_loo._core.arrays import Array
from unbiased_loo._engines.gaussian.solvers.columns import distinct_rows
from unbiased_loo._readers.pymc.affine.forms import Form, concatenate

CELLS = 2**22  # factors × nodes held at a time
FEW = 64


class NonlinearError(Exception):
    """These coefficients do not enter linearly, so they must be hyperparameters."""

    def __init__(self, coefficients: np.ndarray) -> None:
        self.coefficients = coefficients


def coefficient_free(x: Any) -> Form:
    """The value as a form that depends on θ alone."""
    form = Form.of(x)
    if len(coefficients := form.coefficients):
        raise NonlinearError(coefficients)
    return form


class Step(NamedTuple):
    """The factors from ``start`` to ``stop`` are a function of the inputs, with the nodes last."""

    start: int
    stop: int
    function: Callable[..., Array] | None  # None for elements of θ
    inputs: list[Callable[[Array], Array]]
    needs: np.ndarray


class Tape:
    """The steps that make the factors."""

    def __init__(self) -> None:
        self.steps: list[Step] = []
        self.count = 1  # of the factors
        self.unknowns = np.empty(0, int)  # the factors that are elements of θ
        self._products: dict[int, int] = {}

    def unknown(self, shape: tuple[int, ...]) -> Form:
        """New elements of θ."""
        form = self._record(None, [], shape)
        self.unknowns = np.append(self.unknowns, form.factor)
        return form

    def somewhere(self) -> Array:
        """One node that is nothing special."""
        return 0.3 + 0.1 * np.cos(self.unknowns)[None]

    def _record(self, function: Any, inputs: list[Form], shape: tuple[int, ...]) -> Form:
        start, self.count = self.count, self.count + math.prod(shape)
        limits.limit_entries(self.count)
        step = Step(start, self.count, function, list(map(_reader, inputs)), self._steps(inputs))
        self.steps.append(step)
        return Form.symbols(shape, factor=np.arange(start, self.count))

    def _steps(self, forms: Sequence[Form]) -> np.ndarray:
        used = np.concatenate([np.empty(0, int), *(form.factor for form in forms)])
        starts = [step.start for step in self.steps]
        return np.flatnonzero(np.bincount(np.searchsorted(starts, used, side="right"))[1:])

    def record(self, function: Callable[..., Array], inputs: Sequence[Any], shape: Any) -> Form:
        """A function of tensors, each of which it gets with one more axis, for the nodes."""
        forms = [coefficient_free(x) for x in inputs]
        if any(form.factor.any() for form in forms):
            return self._record(function, forms, tuple(shape))
        values = function(*(_reader(form)(np.ones((1, 1))) for form in forms))
        return Form.of(np.reshape(values, shape))

    def map(self, function: Callable[..., Array], *inputs: Any) -> Form:
        """An elementwise function, recorded once for each distinct set of arguments."""
        forms = [coefficient_free(x) for x in inputs]
        shape = np.broadcast_shapes(*(form.shape for form in forms))
        if math.prod(shape) < 2:
            return self.record(function, forms, shape)
        forms = [form if form.size == 1 else form.broadcast(shape) for form in forms]
        matrices = [form.matrix()[0] for form in forms if form.size > 1]
        kinds = np.zeros(math.prod(shape), int)
        for matrix in matrices:
            distinct, kinds = distinct_rows(matrix, kinds)
        forms = [form.take(distinct) if form.size > 1 else form.reshape(1) for form in forms]
        return self.record(function, forms, distinct.shape).take(kinds.reshape(shape))

    def products(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """The factors that are the products of these."""
        result, both = a + b, (a > 0) & (b > 0)
        if both.any():
            keys = np.minimum(a, b)[both] << 31 | np.maximum(a, b)[both]
            keys, which = np.unique(keys, return_inverse=True)
            # Remembering the few lets equal terms be added up, as in a squared distance.
            known = self._products if len(keys) <= FEW else {}
            made = np.array([known.get(k, 0) for k in keys.tolist()]) if known else 0 * keys
            if len(new := keys[made == 0]):
                sides = [Form.symbols(new.shape, factor=x) for x in np.divmod(new, 1 << 31)]
                made[made == 0] = self._record(np.multiply, sides, new.shape).factor
                known.update(zip(keys[:FEW].tolist(), made.tolist(), strict=False))
            result[both] = made[which]
        return result

    def compile(self, outputs: Sequence[Any]) -> Callable[[Array], list[Array]]:
        """The outputs as a function of a batch of nodes. Here the nodes come first."""
        forms = [coefficient_free(x) for x in outputs]
        needed = set(self._steps(forms).tolist())
        for i in reversed(range(len(self.steps))):
            needed.update(self.steps[i].needs.tolist() if i in needed else ())
        steps = [self.steps[i] for i in sorted(needed) if self.steps[i].function]
        count, unknowns, read = self.count, self.unknowns, _reader(concatenate(forms))
        ends = np.cumsum([form.size for form in forms]).tolist()

        def run(nodes: Array) -> list[Array]:
            values, batch = np.empty((len(nodes), ends[-1])), max(1, CELLS // count)
            for first in range(0, len(nodes), batch):
                part = nodes[first : first + batch]
                factors = np.empty((count, len(part)))
                factors[0], factors[unknowns] = 1, part.T
                for start, stop, function, inputs, _ in steps:
                    found = function(*[x(factors) for x in inputs])
                    factors[start:stop] = np.reshape(found, (stop - start, -1))
                values[first : first + batch] = read(factors).T
            pieces = zip(forms, ends, strict=True)
            return [values[:, e - f.size : e].reshape(len(nodes), *f.shape) for f, e in pieces]

        return run


def _reader(form: Form) -> Callable[[Array], Array]:
    """The quickest way from the factors to the form's value. Both have the nodes last."""
    shape, factor, value = form.shape, form.factor, form.value[:, None]
    if not factor.any():
        constant = form.constant()[..., None]
        return lambda _: constant
    if len(factor) == form.size and form.is_monomial:
        run = (np.diff(factor) == 1).all()
        rows = slice(factor[0], factor[-1] + 1) if run else factor
        if (value == 1).all():
            return lambda x: x[rows].reshape(*shape, x.shape[1])
        return lambda x: (value * x[rows]).reshape(*shape, x.shape[1])
    bounds = np.searchsorted(form.element, np.arange(form.size + 1))
    matrix = sparse.csr_array((form.value, factor, bounds), (form.size, factor.max() + 1))
    return lambda x: (matrix @ x[: matrix.shape[1]]).reshape(*shape, x.shape[1])
