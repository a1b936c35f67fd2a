"""Turn whatever `compare` and `difference` are given into results."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from unbiased_loo import _arviz
from unbiased_loo._api.load import load, saved_dataset
from unbiased_loo._api.loo import loo
from unbiased_loo._comparison.entries import Entry, entries_of
from unbiased_loo._comparison.groups import check_groups
from unbiased_loo._readers.observations import open_if_path


def computed_entries(models: Mapping[Hashable, Any], **options: Any) -> dict[Hashable, Entry]:
    """Each model's result, ready to be compared. ``options`` go to `loo`."""
    results = [(repr(name), _result(name, given, options)) for name, given in models.items()]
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


def _is_pair(given: Any) -> bool:
    """Whether it is (fit, model), and not two observations."""
    return isinstance(given, tuple) and len(given) == 2 and not np.isscalar(given[1])
