"""The settings: those that the interval's form was chosen on, and those that judge it.

To add a family, write a function that returns a `Contest`, and cross its arguments at the end of
the lists. A setting's place in its list is its seed, so the earlier figures then stay as they are.
"""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

from benchmarks.interval_coverage import gaussian_populations as gaussian
from benchmarks.interval_coverage import glm_populations as glm
from benchmarks.interval_coverage.predictors import PREDICTORS
from benchmarks.interval_coverage.study import Contest

NESTED = "Nested regressions"
LOG_NORMAL = "Nested, log-normal predictors"
NOT_NESTED = "Regressions, not nested"
REAL = "Regressions on real data"
META = "Meta-analyses"
BY_ROW = "Multilevel, by row"
BY_GROUP = "Multilevel, by group"
UNEQUAL_GROUPS = "Very unequal groups"
SLOPES = "Correlated slopes"
GP = "Gaussian processes"
NOISE = "Two noise sds against one"
LOG_Y = "log y against y"

REGRESSIONS = {
    "logistic": "Logistic regressions",
    "Poisson": "Poisson regressions",
    "negative binomial": "Negative binomial regressions",
    "Student-t": "Student-t regressions",
    "ordinal": "Ordinal regressions",
}
# With a log-normal predictor their response has no mean, and so no true elpd exists.
LOG_LINKS = ("Poisson", "negative binomial")
GLM_BY_ROW = "Multilevel GLMs, by row"
GLM_BY_GROUP = "Multilevel GLMs, by group"
RIVALS = "Rival likelihoods"
GLM_REAL = "GLMs on real data"

INTEGRATED_BY_ROW = "Integrated out, by row"
INTEGRATED_BY_GROUP = "Integrated out, by group"
ROW_EFFECTS = "Integrated out, an effect for each row"

KNOWN_OR_NOT = (True, False)
GROUP_RIVALS = [(0, "no predictor"), (0.7, "no predictor"), (0.7, "pooling")]

# The larger model, the smaller, and the truth.
RIVAL_LIKELIHOODS = [
    ("negative binomial", "Poisson", "negative binomial"),
    ("negative binomial", "Poisson", "Poisson"),
    ("Student-t", "normal", "Student-t"),
    ("Student-t", "normal", "normal"),
    ("ordinal", "binomial", "ordinal"),
]

# These are scored by PSIS, and again with their effects integrated out.
ROW_DESIGNS_CHOSEN_ON = [
    (40, 6, "logistic", 0),
    (90, 10, "logistic", 1),
    (36, 9, "Poisson", 0.2),
    (60, 12, "Poisson", 0.6),
    (48, 6, "negative binomial", 0.5),
    (40, 8, "Student-t", 0.8),
]
GROUP_DESIGNS_CHOSEN_ON = [
    (10, "logistic", 0.5, 0, "no predictor"),
    (20, "logistic", 1, 0.6, "pooling"),
    (10, "Poisson", 0.3, 0.4, "pooling"),
    (16, "Poisson", 0.5, 0.5, "no predictor"),
    (15, "Student-t", 0.6, 0.4, "no predictor"),
]
ROW_DESIGNS_HELD_OUT = [
    (50, 7, "logistic", 0.3),
    (80, 8, "logistic", 1.2),
    (42, 7, "Poisson", 0),
    (70, 14, "Poisson", 0.5),
    (54, 9, "negative binomial", 0.6),
    (45, 9, "Student-t", 0.6),
]
GROUP_DESIGNS_HELD_OUT = [
    (12, "logistic", 0.7, 0.3, "no predictor"),
    (24, "logistic", 0.8, 0.4, "pooling"),
    (12, "Poisson", 0.35, 0.3, "pooling"),
    (18, "Poisson", 0.4, 0.4, "no predictor"),
    (14, "Student-t", 0.5, 0.6, "no predictor"),
]


class Setting(NamedTuple):
    family: str
    population: Callable[..., Contest]
    arguments: tuple

    def contest(self) -> Contest:
        return self.population(*self.arguments)


def crossed(family, population, *levels) -> Iterator[Setting]:
    """A setting for each combination of the levels. A tuple stands for several arguments."""
    for combination in itertools.product(*levels):
        as_tuples = [level if isinstance(level, tuple) else (level,) for level in combination]
        yield Setting(family, population, tuple(itertools.chain(*as_tuples)))


def gaussian_chosen_on() -> Iterator[Setting]:
    yield from _nested((16, 32, 128), [(2, 1), (5, 1), (5, 3)], (0, 0.25, 1))
    sizes = (16, 50)
    effects = (0, 0.4, 1.5)
    shapes = [(2, 1), (6, 1), (6, 4)]
    yield from crossed(NESTED, gaussian.nested, sizes, ["normal"], shapes, effects, KNOWN_OR_NOT)
    skewed = [("log-normal", 3, 1)]
    yield from crossed(LOG_NORMAL, gaussian.nested, sizes, skewed, effects, KNOWN_OR_NOT)
    yield from _real(
        wages=[(2, 1), (4, 2), (4, 3), (5, 4), (6, 5), (7, 4), (7, 6)],
        scores=[(2, 1), (3, 1), (3, 2), (4, 3), (5, 2), (5, 4)],
    )
    rivals = ("no moderator", "common effect")
    yield from crossed(META, gaussian.meta_analysis, (8, 20), (0.2, 0.7), [0.3], rivals)
    yield from crossed(META, gaussian.meta_analysis, (8, 15, 40), (0, 0.5, 1), _meta_rivals(0.6))
    yield from crossed(
        BY_ROW, gaussian.multilevel_rows, [(30, 6), (60, 20), (120, 12)], (0, 0.4, 1)
    )
    yield from crossed(BY_ROW, gaussian.multilevel_rows, [(40, 8)], (0.2, 0.8))
    yield from crossed(BY_GROUP, gaussian.multilevel_groups, (8, 25), (0.3, 1), GROUP_RIVALS)
    rivals = ("no predictor", "pooling")
    yield from crossed(BY_GROUP, gaussian.multilevel_groups, [(10, 0.6, 0.3)], rivals)
    yield from crossed(GP, gaussian.gaussian_process, (25, 60), (0, 0.7, 2))
    yield from crossed(GP, gaussian.gaussian_process, [30], (0.3, 1.5))
    yield from crossed(NOISE, gaussian.unequal_noise, (20, 80), (1, 1.5, 3))
    yield from crossed(NOISE, gaussian.unequal_noise, [24], (1, 2.5))
    yield from crossed(LOG_Y, gaussian.log_or_not, (20, 80), ("log-normal", "gamma"), (0.15, 0.4))
    yield from crossed(LOG_Y, gaussian.log_or_not, [24], ["log-normal"], (0.2, 0.5))


def gaussian_held_out() -> Iterator[Setting]:
    """Only the data sets are held out: others of these settings helped to choose the weights."""
    yield from _nested((16, 40, 100), [(3, 2), (4, 1), (8, 3)], (0, 0.3, 1))
    predictors = ("normal", "binary", "t(8)")
    effects = [(0.3, 0), (0.5, 0.5), (1, 0.3)]
    yield from crossed(NOT_NESTED, gaussian.not_nested, (16, 60), predictors, effects, KNOWN_OR_NOT)
    yield from _real(
        wages=[(3, 1), (3, 2), (5, 3), (6, 4), (7, 2), (7, 5)],
        scores=[(4, 1), (4, 2), (5, 1), (5, 3)],
    )
    yield from crossed(
        META, gaussian.meta_analysis, (8, 16, 40), (0.1, 0.4, 0.9), _meta_rivals(0.5)
    )
    sizes = [(32, 8), (50, 15), (100, 10)]
    yield from crossed(BY_ROW, gaussian.multilevel_rows, sizes, (0, 0.5, 1.2))
    yield from crossed(BY_GROUP, gaussian.multilevel_groups, (8, 20), (0.4, 0.9), GROUP_RIVALS)
    yield from crossed(GP, gaussian.gaussian_process, (25, 50), (0.2, 1, 2.5))
    yield from crossed(NOISE, gaussian.unequal_noise, (22, 60), (1, 1.7, 3))
    yield from crossed(LOG_Y, gaussian.log_or_not, (22, 60), ("log-normal", "gamma"), (0.1, 0.35))
    unequal = [(0.6, *rival, True) for rival in GROUP_RIVALS]
    yield from crossed(UNEQUAL_GROUPS, gaussian.multilevel_groups, (8, 20), unequal)
    yield from crossed(SLOPES, gaussian.correlated_slopes, [(36, 6), (70, 7)], (0, 0.6))


def glm_chosen_on() -> Iterator[Setting]:
    designs = [
        (25, "normal", 2, 1, 0.5),
        (25, "uniform", 4, 2, 0),
        (30, "normal", 3, 1, 0),
        (30, "normal", 3, 1, 0.8),
        (50, "binary", 3, 1, 0.3),
        (50, "normal", 5, 3, 0.7),
        (80, "uniform", 4, 2, 0.3),
        (100, "normal", 3, 1, 0.15),
        (200, "normal", 3, 2, 0.3),
    ]
    skewed = [(30, "log-normal", 3, 1, 0.4), (60, "log-normal", 4, 1, 0.6)]
    yield from _glm_regressions(designs, skewed, not_nested=(40, 0.5, 0.3))
    yield from crossed(RIVALS, glm.rival_likelihoods, (30, 40, 80, 120), RIVAL_LIKELIHOODS)
    yield from crossed(GLM_BY_ROW, glm.multilevel_rows, [(50, 8)], ("logistic", "Poisson"), [0.5])
    yield from crossed(GLM_BY_ROW, glm.multilevel_rows, ROW_DESIGNS_CHOSEN_ON)
    designs = [("logistic", 0.6, 0.5, "pooling"), ("Poisson", 0.4, 0.3, "no predictor")]
    yield from crossed(GLM_BY_GROUP, glm.multilevel_groups, [12], designs)
    yield from crossed(GLM_BY_GROUP, glm.multilevel_groups, GROUP_DESIGNS_CHOSEN_ON)
    designs = [("SwissLabor", "logistic", 4, 2), ("DoctorVisits", "Poisson", 3, 1)]
    yield from crossed(GLM_REAL, glm.real, [60], designs)
    designs = [
        ("Wells", "logistic", 3, 1),
        ("NMES1988", "negative binomial", 3, 2),
        ("WVS", "ordinal, 3 levels", 4, 2),
        ("CPS1988", "Student-t", 4, 2),
    ]
    yield from crossed(GLM_REAL, glm.real, (35, 100), designs)


def glm_held_out() -> Iterator[Setting]:
    designs = [
        (25, "uniform", 3, 1, 0.6),
        (35, "normal", 4, 2, 0),
        (45, "binary", 4, 2, 0.4),
        (60, "normal", 6, 3, 0.8),
        (120, "uniform", 4, 1, 0.2),
        (200, "normal", 4, 2, 0.4),
    ]
    skewed = [(70, "log-normal", 3, 1, 0.5)]
    yield from _glm_regressions(designs, skewed, not_nested=(55, 0.6, 0.4))
    yield from crossed(RIVALS, glm.rival_likelihoods, (50, 150), RIVAL_LIKELIHOODS)
    yield from crossed(GLM_BY_ROW, glm.multilevel_rows, ROW_DESIGNS_HELD_OUT)
    yield from crossed(GLM_BY_GROUP, glm.multilevel_groups, GROUP_DESIGNS_HELD_OUT)
    designs = [
        ("Wells", "logistic", 4, 2),
        ("NMES1988", "negative binomial", 4, 1),
        ("WVS", "ordinal, 3 levels", 3, 1),
        ("CPS1988", "Student-t", 3, 1),
    ]
    yield from crossed(GLM_REAL, glm.real, (45, 130), designs)


def local_effects_chosen_on() -> Iterator[Setting]:
    yield from _integrated(
        by_row=[*ROW_DESIGNS_CHOSEN_ON, (60, 20, "Poisson", 0.5)],
        by_group=[
            *GROUP_DESIGNS_CHOSEN_ON,
            (30, "Poisson", 0.4, 0.2, "no predictor"),
            (25, "Student-t", 0.7, 0.4, "pooling"),
        ],
        row_effects=[
            (30, 0.5, 0, "no predictor"),
            (50, 0.4, 0.3, "no predictor"),
            (30, 0.2, 0.2, "no effects"),
            (50, 0.5, 0.2, "no effects"),
            (30, 0.4, 0.2, "negative binomial"),
            (50, 0.7, 0.2, "negative binomial"),
        ],
    )


def local_effects_held_out() -> Iterator[Setting]:
    yield from _integrated(
        by_row=[*ROW_DESIGNS_HELD_OUT, (72, 24, "Poisson", 0.4)],
        by_group=[
            *GROUP_DESIGNS_HELD_OUT,
            (28, "Poisson", 0.5, 0, "no predictor"),
            (22, "Student-t", 0.6, 0.3, "pooling"),
        ],
        row_effects=[
            (35, 0.4, 0, "no predictor"),
            (55, 0.5, 0.25, "no predictor"),
            (35, 0.25, 0.3, "no effects"),
            (55, 0.45, 0.3, "no effects"),
            (35, 0.5, 0.3, "negative binomial"),
            (55, 0.6, 0.3, "negative binomial"),
        ],
    )


def _nested(sizes, shapes, effects):
    """Each design with log-normal predictors, and with one of the other kinds, taken in turn."""
    kinds = itertools.cycle(kind for kind in PREDICTORS if kind != "log-normal")
    for rows, shape, effect in itertools.product(sizes, shapes, effects):
        design = (rows, next(kinds), *shape, effect)
        yield from crossed(NESTED, gaussian.nested, [design], KNOWN_OR_NOT)
    levels = (sizes, ["log-normal"], shapes, effects, KNOWN_OR_NOT)
    yield from crossed(LOG_NORMAL, gaussian.nested, *levels)


def _real(wages, scores):
    designs = [("CPS1988", *widths) for widths in wages]
    designs += [("Chem97", *widths) for widths in scores]
    return crossed(REAL, gaussian.real, (25, 100), designs)


def _meta_rivals(effect):
    return [(0, "no moderator"), (effect, "no moderator"), (effect, "common effect")]


def _glm_regressions(designs, skewed, not_nested):
    """For each likelihood: the nested designs, those with a skewed predictor, and one more."""
    for likelihood, family in REGRESSIONS.items():
        for rows, *rest in designs if likelihood in LOG_LINKS else designs + skewed:
            yield Setting(family, glm.nested, (rows, likelihood, *rest))
        rows, *effects = not_nested
        yield Setting(family, glm.not_nested, (rows, likelihood, *effects))


def _integrated(by_row, by_group, row_effects):
    for family, population, designs in [
        (INTEGRATED_BY_ROW, glm.multilevel_rows, by_row),
        (INTEGRATED_BY_GROUP, glm.multilevel_groups, by_group),
        (ROW_EFFECTS, glm.row_effects, row_effects),
    ]:
        yield from crossed(family, functools.partial(glm.integrated, population), designs)
