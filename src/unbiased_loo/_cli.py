"""The command ``unbiased-loo``."""

import argparse
import logging
import math
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from unbiased_loo import _arviz
from unbiased_loo._api.attach import attach
from unbiased_loo._api.loo import loo
from unbiased_loo._api.psis import check_psis
from unbiased_loo._core.feedback import UnbiasedLooWarning, require
from unbiased_loo._core.user_models import NormalMean
from unbiased_loo._readers.observations import open_if_path, read_observations
from unbiased_loo._readers.settings import (
    MissingSettingsError,
    is_standardised,
    model_from,
    stored_settings,
)

# The speed of light in km/s: the first 20 runs of A. A. Michelson's measurements of 1879.
MICHELSON = (
    *(299850, 299740, 299900, 300070, 299930, 299850, 299950, 299980, 299980, 299880),
    *(300000, 299980, 299930, 299650, 299760, 299810, 300000, 300000, 299960, 299960),
)
MICHELSON_SETTINGS: dict[str, Any] = {"sigma": 100.0, "prior_sd": 500.0, "prior_mean": 300_000.0}
FLAGS = {
    "sigma": "the noise sd, or one per row",
    "prior_sd": "the prior sd, or one per column of X; inf for a flat prior",
    "prior_mean": "the prior mean, or one per column of X",
}
OTHER_MODELS = (
    "A regression needs its X stored first, with ul.attach; an unknown scale needs Python: "
    "ul.loo(idata, model)."
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message}\n")


def numbers(text: str) -> list[float]:
    """Numbers separated by commas."""
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected numbers such as 1.5,2, got {text!r}") from None


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    parser = _Parser(
        prog="unbiased-loo",
        description="Print exact LOO with se_unbiased for a saved fit, and check PSIS against it. "
        "Flags add to the settings stored in the file, or replace them.",
    )
    parser.add_argument(
        "fit",
        nargs="?",
        metavar="FIT",
        help="a netCDF file or a zarr store; default: fit Michelson's data with PyMC",
    )
    for name, meaning in FLAGS.items():
        parser.add_argument(_flag(name), type=numbers, metavar="A[,B...]", help=meaning)
    parser.add_argument("--var-name", help="the observed variable, where there are several")
    parser.add_argument(
        "--groups",
        metavar="NAME",
        help="leave out whole groups, by this coordinate or variable in constant_data",
    )
    args = parser.parse_args(argv)
    given = {name: value for name in FLAGS if (value := getattr(args, name)) is not None}

    with warnings.catch_warnings():
        warnings.simplefilter("always", UnbiasedLooWarning)
        warnings.showwarning = lambda message, *_, **__: _say("warning", message)
        try:
            data = _michelson(given) if args.fit is None else open_if_path(args.fit)
            _report(data, given, args.var_name, args.groups)
        except MissingSettingsError as error:
            flags = " and ".join(_flag(name) for name in error.names if name in FLAGS)
            hint = f"Pass {flags}. " if flags else ""
            _say("error", f"The file lacks {' and '.join(error.names)}. {hint}{OTHER_MODELS}")
        except (ImportError, OSError, TypeError, ValueError) as error:
            _say("error", error)
        else:
            return 0
    return 1


def _say(kind: str, message: Any) -> None:
    print(f"unbiased-loo: {kind}: {' '.join(str(message).split())}", file=sys.stderr)


def _report(
    data: Any, given: dict[str, list[float]], var_name: str | None, groups: str | None
) -> None:
    if given:
        settings = stored_settings(data) | given
        if given.keys() - {"sigma"} and is_standardised(settings):
            raise ValueError(
                "The file's priors came from a PyMC model and are stored standardised, so flags "
                "cannot replace them. Change the model, and attach it again."
            )
        if "prior_sd" in given:
            settings.pop("prior_cov", None)
        data = attach(data, model_from(settings, read_observations(data, var_name)))
    print(loo(data, var_name=var_name, groups=groups))
    if _arviz.group(data, "log_likelihood") is not None:
        print(f"\n{check_psis(data, var_name=var_name, groups=groups)}")


def _michelson(given: dict[str, Any]) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # PyMC's notices say nothing about this fit
        pm = require("pymc", "pymc")
        logging.getLogger("pymc").setLevel(logging.ERROR)
        model = NormalMean(**MICHELSON_SETTINGS | given)
        print("Fitting Michelson's (1879) 20 measurements of the speed of light with PyMC.\n")
        with pm.Model():
            sigma, sd, mean = (pm.Data(name, getattr(model, name)) for name in FLAGS)
            mu = (
                pm.Flat("mu", initval=MICHELSON[0])
                if math.isinf(model.prior_sd)
                else pm.Normal("mu", mean, sd)
            )
            pm.Normal("speed", mu, sigma, observed=MICHELSON)
            data = pm.sample(chains=4, cores=1, random_seed=1879, progressbar=False)
            pm.compute_log_likelihood(data, progressbar=False)
    return data
