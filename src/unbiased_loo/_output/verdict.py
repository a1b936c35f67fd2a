"""The paragraphs that are printed under a comparison's table."""

import pandas as pd

from unbiased_loo._core.arrays import Mask
from unbiased_loo._output.comparison import Comparison, percentage

MAX_NAMES = 8  # in one sentence, counting a final "and 5 more"


def paragraphs(comparison: Comparison) -> list[str]:
    """The verdict, any caveats, and how to read the table."""
    texts = [" ".join(_verdict(comparison))]
    caveats = _caveats(comparison)
    if caveats:
        texts.append(" ".join(caveats))
    group_count = comparison.table.attrs.get("groups")
    if group_count:
        texts.append(f"Each of {group_count} groups was left out in turn.")
    texts.append(
        f"elpd_diff is {comparison.direction}. "
        f"The DataFrame's .T shows all {len(comparison.table.columns)} columns."
    )
    return texts


def _verdict(comparison: Comparison) -> list[str]:
    """Sentences on which models can be told from the reference, and which cannot."""
    names = comparison.table.index
    others = ~comparison.is_reference
    # A doubtful reference spoils every difference.
    doubtful = comparison.listed_under("warning")
    unjudged = others & (doubtful | doubtful[~others].any())
    reference = _joined(names[~others])
    if doubtful.any():
        sentences = [f"The {comparison.role} model, as these numbers stand, is {reference}."]
    else:
        sentences = [f"The {comparison.role} model is {reference}."]

    others &= ~unjudged
    lower, upper = comparison.gain_bounds()
    tied = others & (lower <= 0) & (upper >= 0)
    better = others & (lower > 0)
    worse = others & (upper < 0)
    undecided = others & ~(tied | better | worse)  # their bounds are NaN

    if tied.any():
        level = percentage(comparison.prob)
        sentences.append(f"{_joined(names[tied])} cannot be told from it at the {level} level.")
    for models, judgement in ((better, "better"), (worse, "worse")):
        if models.any():
            verb = "is" if models.sum() == 1 else "are"
            sentences.append(f"{_joined(names[models])} {verb} clearly {judgement}.")
    if undecided.any():
        sentences.append(
            f'No interval exists for {_joined(names[undecided])}: see .attrs["notes"].'
        )
    if unjudged.any():
        sentences.append(
            f"No verdict on {_joined(names[unjudged])}: the comparison rests on doubtful terms."
        )
    return sentences


def _caveats(comparison: Comparison) -> list[str]:
    """Sentences on what to know before relying on the verdict."""
    names = comparison.table.index
    sentences = []

    doubted = names[comparison.listed_under("warning")]
    if len(doubted):
        sentences.append(
            f'WARNING: the elpd of {_joined(doubted)} may be wrong; see .attrs["notes"].'
        )

    with_interval = comparison.has_interval & ~comparison.is_reference
    for description, models in _kinds_of_interval(comparison).items():
        models = models & with_interval
        if not models.any():
            continue
        if (models != with_interval).any():
            subject = f"For {_joined(names[models])} the interval"
        elif models.sum() > 1:
            subject = "Each interval"
        else:
            subject = "The interval"
        sentences.append(f"{subject} is {description}.")

    heavy = names[comparison.listed_under("heavy_tail") & with_interval]
    if len(heavy):
        sentences.append(
            f"For {_joined(heavy)} one term makes up most of the variance: with such a heavy tail, "
            "intervals cover too seldom, so take a verdict with care."
        )
    return sentences


def _kinds_of_interval(comparison: Comparison) -> dict[str, Mask]:
    """Each way to end "The interval is ...", with the models that it is true of."""
    naive = comparison.listed_under("naive")
    kinds = {
        "only the naive one, from dse": naive,
        "approximate": ~naive & comparison.listed_under("approximate"),
    }
    if comparison.table.attrs.get("fixed_design"):
        new_rows = comparison.listed_under("new_rows")
        kinds["for new responses at the same predictors"] = ~naive & ~new_rows
        kinds["for new rows, as no fixed-design one exists"] = ~naive & new_rows
    return kinds


def _joined(names: pd.Index) -> str:
    """The names as in "'a', 'b' and 'c'"."""
    items = [f"'{name}'" for name in names]
    if len(items) > MAX_NAMES:
        shown = items[: MAX_NAMES - 1]
        items = [*shown, f"{len(items) - len(shown)} more"]
    if len(items) == 1:
        return items[0]
    return f"{', '.join(items[:-1])} and {items[-1]}"
