"""Turn whatever `compare` and `difference` are given into results."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from unbiased_loo import _arviz
from unbiased_loo._api.load import load, saved_dataset
from unbiased_loo._api.loo import loo
from unbiased_loo._comparison.entries import Entry, entries_of
from unbiased_loo._comparison.groups import check_groups
from unbiased_loo._core.feedback import speaking_of
from unbiased_loo._core.sampling import refit_request
from unbiased_loo._engines.refits.engine import NEEDS_MODEL
from unbiased_loo._readers.observations import open_if_path
from unbiased_loo._readers.problem import is_graph


def computed_entries(
    models: Mapping[Hashable, Any],
    *,
    var_name: str | None,
    groups: Any,
    refit: object,
    progressbar: bool | None,
) -> dict[Hashable, Entry]:
    """Each model's result, ready to be compared. The other arguments are those of `loo`."""
    request = refit_request(refit)
    if request is not None and not any(map(_has_model, models.values())):
        raise ValueError(NEEDS_MODEL)
    options = {"var_name": var_name, "groups": groups, "progressbar": progressbar}
    results = []
    for name, given in models.items():
        own_options = options | {"refit": request if _has_model(given) else False}
        with speaking_of(name):
            results.append((repr(name), _result(given, own_options)))
    entries = entries_of(results)
    if groups is not None:
        check_groups(entries, groups)
    return dict(zip(models, entries, strict=True))


def _result(given: Any, options: dict[str, Any]) -> _arviz.ELPDData:
    """What was given if it is a result, saved or not, and else what `loo` makes of it."""
    if isinstance(given, _arviz.ELPDData):
        return given
    if _is_pair(given):
        return loo(*given, **options)
    opened = open_if_path(given)
    if saved_dataset(opened) is not None:
        return load(opened)
    return loo(opened, **options)


def _has_model(given: Any) -> bool:
    """Whether it is a model, alone or in a pair. A result or a bare fit cannot be refitted."""
    return _is_pair(given) or is_graph(given)


def _is_pair(given: Any) -> bool:
    """Whether it is (fit, model), and not two observations."""
    return isinstance(given, tuple) and len(given) == 2 and not np.isscalar(given[1])
