"""Turn whatever `compare` and `difference` are given into results."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from unbiased_loo import _arviz
from unbiased_loo._api.load import load, saved_dataset
from unbiased_loo._api.loo import loo
from unbiased_loo._comparison.entries import Entry, entries_of
from unbiased_loo._comparison.groups import check_groups
from unbiased_loo._core.sampling import refit_request
from unbiased_loo._engines.refits.engine import NEEDS_MODEL
from unbiased_loo._readers.observations import open_if_path
from unbiased_loo._readers.problem import is_graph


def computed_entries(
    models: Mapping[Hashable, Any], refit: object, **options: Any
) -> dict[Hashable, Entry]:
    """Each model's result, ready to be compared. ``refit`` and ``options`` go to `loo`."""
    request = refit_request(refit)
    if request is not None and not any(map(_has_model, models.values())):
        raise ValueError(NEEDS_MODEL)
    results = []
    for name, given in models.items():
        own_options = options | {"refit": request if _has_model(given) else False}
        results.append((repr(name), _result(name, given, own_options)))
    entries = entries_of(results)
    if options["groups"] is not None:
        check_groups(entries, options["groups"])
    return dict(zip(models, entries, strict=True))


def _result(name: Hashable, given: Any, options: dict[str, Any]) -> _arviz.ELPDData:
    """What was given if it is a result, saved or not, and else what `loo` makes of it."""
    if isinstance(given, _arviz.ELPDData):
        return given
    try:
        if _is_pair(given):
            return loo(*given, **options)
        opened = open_if_path(given)
        if saved_dataset(opened) is not None:
            return load(opened)
        return loo(opened, **options)
    except TypeError as error:
        raise TypeError(f"For the model {name!r}: {error}") from error
    except ValueError as error:
        raise ValueError(f"For the model {name!r}: {error}") from error


def _has_model(given: Any) -> bool:
    """Whether it is a model, alone or in a pair. A result or a bare fit cannot be refitted."""
    return _is_pair(given) or is_graph(given)


def _is_pair(given: Any) -> bool:
    """Whether it is (fit, model), and not two observations."""
    return isinstance(given, tuple) and len(given) == 2 and not np.isscalar(given[1])
