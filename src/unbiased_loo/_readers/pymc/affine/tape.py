"""Record how the factors follow from the hyperparameters θ, and replay that at many nodes.

A *node* is one value of θ. For ``sigma = exp(θ)``, with two groups and ``sd = sigma[g]``:

>>> tape = Tape()
>>> theta = tape.unknown((2,))  # factors 1 and 2
>>> by_row = theta.take(np.array([0, 0, 1]))
>>> sd = tape.map(np.exp, by_row)  # factors 3 and 4: one for each group, not for each row
>>> tape.count
5
>>> nodes = np.log([[1, 2], [3, 4]])
>>> tape.compile([sd])(nodes)[0].round()
array([[1., 1., 2.],
       [3., 3., 4.]])

Whatever is linear stays in the forms, so a tape has few steps. While they run, the nodes are on
the last axis of every array, which lets a step ignore them. Callers of `Tape.compile` have the
nodes on the first axis.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from unbiased_loo._core import limits
from unbiased_loo._core.arrays import Array, Indices
from unbiased_loo._core.matrices import distinct_rows
from unbiased_loo._readers.pymc.affine.forms import ONE, Form, Operand, Shape, concatenate

# From all the factors, as (factors, nodes), to the value of one form, as (*shape, nodes).
FormReader = Callable[[Array], Array]

BATCH_CELLS = 2**22  # factors × nodes held at a time, which is 32 MB
# A product is remembered only if it was among at most this many, as those of a kernel's length
# scales are. Looking up one for each cell of a matrix would cost more than it saves.
REMEMBERED_PRODUCTS = 64
PAIR_BASE = 2**31  # above the number of any factor, so that two of them pack into one int64

# An arbitrary node has its elements this far from 0, give or take the spread. At 0 itself, or with
# equal elements, a ratio or a difference could be undefined.
ARBITRARY_CENTRE = 0.3
ARBITRARY_SPREAD = 0.1


class NonlinearError(Exception):
    """These coefficients do not enter linearly, so they must be hyperparameters."""

    def __init__(self, coefficients: Indices) -> None:
        self.coefficients = coefficients


def coefficient_free(x: Operand) -> Form:
    """The value as a form that depends on θ alone. Raise `NonlinearError` if it does not."""
    form = Form.of(x)
    if form.has_coefficients:
        raise NonlinearError(form.coefficients)
    return form


class TapeStep(NamedTuple):
    """A run of consecutive factors, and how to compute them."""

    factors: slice
    function: Callable[..., Array] | None  # elements of θ have none: they are given
    inputs: list[FormReader]
    earlier_steps: Indices  # those whose factors the inputs use


class Tape:
    """The steps that make the factors.

    Attributes
    ----------
    count : int
        The number of factors so far, with `ONE`.
    unknowns : array of int
        The factors that are the elements of θ, in the order in which a node has them.
    """

    def __init__(self) -> None:
        self.count = 1
        self.unknowns: Indices = np.empty(0, int)
        self._steps: list[TapeStep] = []
        self._known_products: dict[int, int] = {}

    def unknown(self, shape: Shape) -> Form:
        """An array of new elements of θ."""
        form = self._add_step(None, [], shape)
        self.unknowns = np.append(self.unknowns, form.factor)
        return form

    def somewhere(self) -> Array:
        """One arbitrary node, of shape (1, unknowns)."""
        return ARBITRARY_CENTRE + ARBITRARY_SPREAD * np.cos(self.unknowns)[None]

    def record(
        self,
        function: Callable[..., Array],
        inputs: Sequence[Operand],
        shape: Sequence[int],
        batch_axes: int = 0,
    ) -> Form:
        """A function of whole arrays, whose result has this shape.

        The function gets and returns arrays with one more axis, the last, for the nodes. In a
        constant input that axis has length 1. If all are constant, it is called now. So many
        leading axes are ``batch_axes``, along which the function treats each place by itself.
        """
        forms = [coefficient_free(x) for x in inputs]
        if any(form.has_factors for form in forms):
            return self._add_step(function, forms, tuple(shape), batch_axes)
        result = function(*(form.constant()[..., None] for form in forms))
        return Form.of(np.reshape(result, shape))

    def map(self, function: Callable[..., Array], *inputs: Operand) -> Form:
        """An elementwise function, which is recorded once for each distinct set of arguments."""
        forms = [coefficient_free(x) for x in inputs]
        shape = np.broadcast_shapes(*(form.shape for form in forms))
        if math.prod(shape) <= 1:
            return self.record(function, forms, shape)

        # Sort the elements into classes that have the same arguments. Scalars tell none apart.
        arrays = {i: form.broadcast(shape) for i, form in enumerate(forms) if form.size > 1}
        classes = np.zeros(math.prod(shape), int)
        for array in arrays.values():
            examples, classes = distinct_rows(array.matrix().matrix, classes)
        # If the classes keep the elements' order, the next step can often read them with no copy.
        order = np.argsort(examples)
        examples = examples[order]
        classes = np.argsort(order)[classes]

        arguments = []
        for i, form in enumerate(forms):
            arguments.append(arrays[i].take(examples) if i in arrays else form.reshape(1))
        by_class = self.record(function, arguments, examples.shape, batch_axes=1)
        return by_class.take(classes.reshape(shape))

    def products(self, left: Indices, right: Indices) -> Indices:
        """For each pair of factors, the factor that is their product."""
        result = np.where(left == ONE, right, left)
        both_vary = (left != ONE) & (right != ONE)
        if both_vary.any():
            smaller = np.minimum(left, right)[both_vary]
            larger = np.maximum(left, right)[both_vary]
            pairs, which = np.unique(smaller * PAIR_BASE + larger, return_inverse=True)
            result[both_vary] = self._products_of_pairs(pairs)[which]
        return result

    def _products_of_pairs(self, pairs: Indices) -> Indices:
        """Reuse earlier products, so that equal terms can be added up, as in x² - 2xz + z²."""
        if len(pairs) > REMEMBERED_PRODUCTS:
            return self._record_products(pairs)
        known = self._known_products
        new_pairs = [pair for pair in pairs.tolist() if pair not in known]
        if new_pairs:
            new_factors = self._record_products(np.array(new_pairs))
            known.update(zip(new_pairs, new_factors.tolist(), strict=True))
        return np.array([known[pair] for pair in pairs.tolist()])

    def _record_products(self, pairs: Indices) -> Indices:
        sides = [Form.symbols(pairs.shape, factor=side) for side in np.divmod(pairs, PAIR_BASE)]
        return self._add_step(np.multiply, sides, pairs.shape, batch_axes=1).factor

    def _add_step(
        self,
        function: Callable[..., Array] | None,
        inputs: list[Form],
        shape: Shape,
        batch_axes: int = 0,
    ) -> Form:
        """A new factor for each element of the function's result. Replaying needs no batch axes."""
        start = self.count
        self.count += math.prod(shape)
        limits.limit_entries(self.count)
        step = TapeStep(
            factors=slice(start, self.count),
            function=function,
            inputs=[reader(form) for form in inputs],
            earlier_steps=self._steps_used_by(inputs),
        )
        self._steps.append(step)
        return Form.symbols(shape, factor=np.arange(start, self.count))

    def _steps_used_by(self, forms: Sequence[Form]) -> Indices:
        """The numbers of the steps whose factors appear in the forms."""
        stops = [step.factors.stop for step in self._steps]
        is_used = np.zeros(len(stops), bool)
        for form in forms:
            factors = form.factor[form.factor != ONE]
            is_used[np.searchsorted(stops, factors, side="right")] = True
        return np.flatnonzero(is_used)

    def _steps_behind(self, forms: Sequence[Form]) -> list[TapeStep]:
        """All the steps that the forms depend on, directly or not, in order."""
        needed = set(self._steps_used_by(forms).tolist())
        for number in reversed(range(len(self._steps))):
            if number in needed:
                needed.update(self._steps[number].earlier_steps.tolist())
        return [self._steps[number] for number in sorted(needed)]

    def compile(self, outputs: Sequence[Operand]) -> Callable[[Array], list[Array]]:
        """A function from nodes, as (nodes, unknowns), to each output, as (nodes, *shape)."""
        forms = [coefficient_free(x) for x in outputs]
        steps = self._steps_behind(forms)
        read_outputs = reader(concatenate(forms))
        ends = np.cumsum([form.size for form in forms]).tolist()
        # The tape may grow later. The function keeps to what it is now.
        count = self.count
        unknowns = self.unknowns
        batch_size = max(1, BATCH_CELLS // count)

        def run(nodes: Array) -> list[Array]:
            flat = np.empty((len(nodes), ends[-1]))
            for start in range(0, len(nodes), batch_size):
                batch = slice(start, start + batch_size)
                factors = replay(steps, count, unknowns, nodes[batch])
                flat[batch] = read_outputs(factors).T
            return [
                flat[:, end - form.size : end].reshape(len(nodes), *form.shape)
                for form, end in zip(forms, ends, strict=True)
            ]

        return run


def replay(steps: list[TapeStep], count: int, unknowns: Indices, nodes: Array) -> Array:
    """The factors, as (count, nodes). Those of other steps than these are left unset."""
    factors = np.empty((count, len(nodes)))
    factors[ONE] = 1
    factors[unknowns] = nodes.T
    for step in steps:
        if step.function is None:
            continue
        result = step.function(*[read(factors) for read in step.inputs])
        size = step.factors.stop - step.factors.start
        factors[step.factors] = np.reshape(result, (size, -1))
    return factors


def reader(form: Form) -> FormReader:
    """The quickest way to read a form's value off the factors. It runs for every batch of nodes."""
    if not form.has_factors:
        constant = form.constant()[..., None]
        return lambda factors: constant

    shape = form.shape

    def shaped(flat: Array) -> Array:
        return flat.reshape(*shape, flat.shape[1])

    has_one_entry_each = len(form.element) == form.size and form.is_monomial
    if has_one_entry_each:
        read_rows = _row_reader(form.factor)
        if (form.value == 1).all():
            return lambda factors: shaped(read_rows(factors))
        multipliers = form.value[:, None]
        return lambda factors: shaped(multipliers * read_rows(factors))

    width = form.factor.max() + 1
    row_bounds = np.append(0, np.cumsum(form.entry_counts))
    matrix = sparse.csr_array((form.value, form.factor, row_bounds), (form.size, width))
    return lambda factors: shaped(matrix @ factors[:width])


def _row_reader(rows: Indices) -> FormReader:
    """A slice saves copying the rows, and ``take`` copies them faster than an index does."""
    if (np.diff(rows) == 1).all():
        return lambda factors: factors[rows[0] : rows[-1] + 1]
    return lambda factors: factors.take(rows, axis=0)
