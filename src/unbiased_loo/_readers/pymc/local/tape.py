"""A tape that shows what depends on what, and that can be replayed with θ held still."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from unbiased_loo._core.arrays import Array, Indices, Mask
from unbiased_loo._readers.pymc.affine.forms import ONE, Form, Shape
from unbiased_loo._readers.pymc.affine.tape import FormReader, Tape, TapeStep, reader, replay
from unbiased_loo._readers.pymc.local.probe import NONE, SEVERAL, probe


class Trace(NamedTuple):
    """What `Tape.record` was given for one step."""

    inputs: list[Form]
    shape: Shape
    batch_axes: int

    @property
    def batch_shape(self) -> Shape:
        """That of the leading axes, along which the step treats each place by itself."""
        return self.shape[: self.batch_axes]


class TracedTape(Tape):
    """A `Tape` that keeps each step's inputs as forms, which takes more memory."""

    def __init__(self) -> None:
        super().__init__()
        self._traces: dict[int, Trace] = {}  # by the step's first factor
        self._black_boxes: set[int] = set()  # the same

    def _add_step(
        self,
        function: Callable[..., Array] | None,
        inputs: list[Form],
        shape: Shape,
        batch_axes: int = 0,
    ) -> Form:
        self._traces[self.count] = Trace(inputs=inputs, shape=shape, batch_axes=batch_axes)
        return super()._add_step(function, inputs, shape, batch_axes)

    def mark_black_box(self) -> None:
        """Say that only running the last step can show which inputs each of its results needs."""
        self._black_boxes.add(self._steps[-1].factors.start)

    def links(self, outputs: Form, nodes: Array) -> Indices:
        """Each factor that is used for the outputs, and what it is used for, as (2, links).

        Element i of the outputs has the number ``count + i``. Any black boxes are tried at the
        nodes, of shape (nodes, unknowns).
        """
        steps = self._steps_behind([outputs])
        links = [np.array([outputs.factor, self.count + outputs.element])]
        factors = replay(steps, self.count, self.unknowns, nodes) if self._black_boxes else None
        for step in steps:
            if step.function is None:
                continue
            trace = self._traces[step.factors.start]
            results = np.arange(step.factors.start, step.factors.stop)
            if factors is None or step.factors.start not in self._black_boxes:
                links += _links_within_batches(trace.inputs, results, trace.batch_shape)
                continue
            arguments = [read(factors) for read in step.inputs]
            for form, needed in zip(trace.inputs, probe(step.function, arguments), strict=True):
                links += _probed_links(form, results, needed)
        everything = np.hstack(links)
        return everything[:, everything[0] != ONE]

    def compile_in_two_stages(self, outputs: Sequence[Form], moving: Indices) -> "StagedReplay":
        """The outputs as a function, first of all the unknowns, and then of the moving ones."""
        moves = np.zeros(self.count, bool)
        moves[moving] = True
        still_steps = []
        moving_steps = []
        for step in self._steps_behind(outputs):
            inputs = self._traces[step.factors.start].inputs
            if any(moves[form.factor].any() for form in inputs):
                moves[step.factors] = True
                moving_steps.append(step)
            else:
                still_steps.append(step)
        return StagedReplay(
            factor_count=self.count,
            unknowns=self.unknowns,
            moving=moving,
            still_steps=still_steps,
            moving_steps=self._trimmed(moving_steps, outputs, moves),
            outputs=[SplitForm.of(form, moves) for form in outputs],
        )

    def _trimmed(
        self, steps: list[TapeStep], outputs: Sequence[Form], moves: Mask
    ) -> list["MovingStep"]:
        """The steps, with elementwise ones cut down to the results that are used.

        A Bernoulli density has log(p) and log(1 - p) for every row, but each row uses only one.
        """
        is_used = np.zeros(self.count, bool)
        for form in outputs:
            is_used[form.factor] = True
        trimmed = []
        for step in reversed(steps):
            assert step.function is not None
            inputs, shape, batch_axes = self._traces[step.factors.start]
            used = np.flatnonzero(is_used[step.factors])
            results: Indices | slice = step.factors
            if not len(used):
                continue
            is_elementwise = batch_axes == 1 and all(len(x.shape) == 1 for x in inputs)
            if is_elementwise and len(shape) == 1 and len(used) < shape[0]:
                results = step.factors.start + used
                inputs = [form.broadcast(shape).take(used) for form in inputs]
            for form in inputs:
                is_used[form.factor] = True
            split = [SplitForm.of(form, moves) for form in inputs]
            trimmed.append(MovingStep(results=results, function=step.function, inputs=split))
        return trimmed[::-1]


def _links_within_batches(
    inputs: list[Form], results: Indices, batch_shape: Shape
) -> list[Indices]:
    """Within a batch, each result depends on each input. The links run through the first result."""
    by_batch = results.reshape(math.prod(batch_shape), -1)
    first = by_batch[:, 0]
    others = by_batch[:, 1:]
    links = [np.array([np.repeat(first, others.shape[1]), others.ravel()])]
    for form in inputs:
        core_shape = form.shape[len(batch_shape) :]
        used = form.where(form.factor != ONE).broadcast((*batch_shape, *core_shape))
        links.append(np.array([used.factor, first[used.element // math.prod(core_shape)]]))
    return links


def _probed_links(form: Form, results: Indices, needed: Indices) -> list[Indices]:
    """The links from one input of a black box. ``needed`` is what `probe` gives for it."""
    if (needed == SEVERAL).any():
        return _links_within_batches([form], results, batch_shape=())
    used = form.take(needed[needed != NONE])
    return [np.array([used.factor, results[needed != NONE][used.element]])]


class SplitForm(NamedTuple):
    """Readers for the entries of a form that stay still, and for those that move, if it has any."""

    still: FormReader | None
    moving: FormReader | None

    @classmethod
    def of(cls, form: Form, moves: Mask) -> "SplitForm":
        """``moves`` says which of all the factors do."""
        is_moving = moves[form.factor]
        if not is_moving.any():
            return cls(still=reader(form), moving=None)
        if is_moving.all():
            return cls(still=None, moving=reader(form))
        return cls(still=reader(form.where(~is_moving)), moving=reader(form.where(is_moving)))

    def given(self, factors: Array) -> Callable[[], Array]:
        """A function for the form's value, as the moving ones among these factors change."""
        read_moving = self.moving
        if self.still is None:
            assert read_moving is not None
            return lambda: read_moving(factors)
        still = self.still(factors)
        if read_moving is None:
            return lambda: still
        return lambda: still + read_moving(factors)


class MovingStep(NamedTuple):
    """Some factors that depend on the moving unknowns, and how to compute them."""

    results: Indices | slice
    function: Callable[..., Array]
    inputs: list[SplitForm]


class StagedReplay(NamedTuple):
    """A tape's steps, apart by whether they depend on the moving unknowns."""

    factor_count: int
    unknowns: Indices
    moving: Indices
    still_steps: list[TapeStep]
    moving_steps: list[MovingStep]
    outputs: list[SplitForm]

    def given(self, nodes: Array) -> Callable[[Array], list[Array]]:
        """Run the still steps at these (nodes, unknowns).

        The result takes the moving unknowns, as (moving, nodes), and gives each output, as
        (*shape, nodes). Those arrays may be overwritten by its next call.
        """
        factors = replay(self.still_steps, self.factor_count, self.unknowns, nodes)
        inputs = [[form.given(factors) for form in step.inputs] for step in self.moving_steps]
        outputs = [form.given(factors) for form in self.outputs]

        def run(values: Array) -> list[Array]:
            factors[self.moving] = values
            for step, readers in zip(self.moving_steps, inputs, strict=True):
                result = step.function(*[read() for read in readers])
                factors[step.results] = np.reshape(result, (-1, len(nodes)))
            return [read() for read in outputs]

        return run
