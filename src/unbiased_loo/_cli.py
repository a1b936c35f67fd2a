"""The command ``unbiased-loo``: LOO for one saved fit, or a comparison of several."""

import argparse
import logging
import math
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from unbiased_loo import _arviz
from unbiased_loo._api.attach import attach
from unbiased_loo._api.compare import compare
from unbiased_loo._api.load import load, saved_dataset
from unbiased_loo._api.loo import loo
from unbiased_loo._api.psis import check_psis
from unbiased_loo._core.feedback import UnbiasedLooWarning, require
from unbiased_loo._core.problem import Container
from unbiased_loo._core.user_models import NormalMean
from unbiased_loo._readers.draws import HOW_TO_ADD
from unbiased_loo._readers.observations import open_if_path, read_observations
from unbiased_loo._readers.settings import (
    MissingSettingsError,
    is_standardised,
    model_from,
    stored_settings,
)

Settings = dict[str, Any]

PROGRAM = "unbiased-loo"
USAGE_ERROR = 2  # the exit status that argparse gives
SETTING_FLAGS = {
    "sigma": "the noise sd, or one per row",
    "prior_sd": "the prior sd, or one per column of X; inf for a flat prior",
    "prior_mean": "the prior mean, or one per column of X",
}

# The speed of light in km/s: the first 20 runs of A. A. Michelson's measurements of 1879.
MICHELSON = (
    *(299850, 299740, 299900, 300070, 299930, 299850, 299950, 299980, 299980, 299880),
    *(300000, 299980, 299930, 299650, 299760, 299810, 300000, 300000, 299960, 299960),
)
MICHELSON_SETTINGS: Settings = {"sigma": 100.0, "prior_sd": 500.0, "prior_mean": 300_000.0}


class _OneLineParser(argparse.ArgumentParser):
    """Its errors are one line, like all the others, with no usage text above."""

    def error(self, message: str) -> NoReturn:
        self.exit(USAGE_ERROR, f"{self.prog}: error: {message}\n")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    arguments = _parser().parse_args(argv)
    with warnings.catch_warnings():
        warnings.simplefilter("always", UnbiasedLooWarning)
        warnings.showwarning = lambda message, *_, **__: _say("warning", message)
        try:
            _run(arguments)
        except MissingSettingsError as error:
            _say("error", _advice_on_settings(error.names))
            return 1
        except (ImportError, OSError, TypeError, ValueError) as error:
            _say("error", error)
            return 1
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = _OneLineParser(
        prog=PROGRAM,
        description="Print LOO with its interval for a saved fit, or compare several. A fit that "
        "holds the settings of a Gaussian model gets exact terms and a check of PSIS. Flags add to "
        "those settings, or replace them.",
    )
    parser.add_argument(
        "fits",
        nargs="*",
        metavar="FIT",
        help="a netCDF file or a zarr store, of a fit or a saved result; "
        "default: fit Michelson's data with PyMC",
    )
    for name, meaning in SETTING_FLAGS.items():
        parser.add_argument(_flag(name), type=_numbers, metavar="A[,B...]", help=meaning)
    parser.add_argument("--var-name", help="the observed variable, where there are several")
    parser.add_argument(
        "--groups",
        metavar="NAME",
        action="append",
        help="leave out whole groups, by this coordinate or variable in constant_data; "
        "repeat it to group by several",
    )
    return parser


def _flag(setting: str) -> str:
    return "--" + setting.replace("_", "-")


def _numbers(text: str) -> list[float]:
    """Numbers separated by commas."""
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected numbers such as 1.5,2, got {text!r}") from None


def _say(kind: str, message: object) -> None:
    one_line = " ".join(str(message).split())
    print(f"{PROGRAM}: {kind}: {one_line}", file=sys.stderr)


def _advice_on_settings(missing: list[str]) -> str:
    sentences = [f"The file lacks {' and '.join(missing)}."]
    flags = [_flag(name) for name in missing if name in SETTING_FLAGS]
    if flags:
        sentences.append(f"Pass {' and '.join(flags)}.")
    sentences.append("A regression needs its X stored first, with ul.attach.")
    sentences.append(f"Any other fit needs a log_likelihood, and no flags. {HOW_TO_ADD}")
    return " ".join(sentences)


def _run(arguments: argparse.Namespace) -> None:
    flags = {name: getattr(arguments, name) for name in SETTING_FLAGS}
    settings = {name: value for name, value in flags.items() if value is not None}
    groups = arguments.groups
    if groups is not None and len(groups) == 1:
        groups = groups[0]
    options = {"var_name": arguments.var_name, "groups": groups}

    if arguments.fits:
        opened = [open_if_path(path) for path in arguments.fits]
    else:
        opened = [_michelson(settings)]
    fits = [_with_settings(fit, settings, arguments.var_name) for fit in opened]
    if len(fits) == 1:
        _print_one(fits[0], options)
    else:
        print(compare(dict(zip(_names(arguments.fits), fits, strict=True)), **options))


def _names(paths: list[str]) -> list[str]:
    """What to call the fits: their files' stems, unless two have the same."""
    if len(set(paths)) < len(paths):
        raise ValueError("Expected different files to compare, but one was given twice.")
    stems = [Path(path).stem for path in paths]
    return stems if len(set(stems)) == len(stems) else paths


def _with_settings(fit: Container, given: Settings, var_name: str | None) -> Container:
    """The fit, with the settings from the flags put over those that it holds."""
    if not given:
        return fit
    settings = stored_settings(fit) | given
    changes_prior = bool(given.keys() - {"sigma"})
    if changes_prior and is_standardised(settings):
        raise ValueError(
            "The file's priors came from a PyMC model and are stored standardised, so flags "
            "cannot replace them. Change the model, and attach it again."
        )
    if "prior_sd" in given:
        settings.pop("prior_cov", None)
    return attach(fit, model_from(settings, read_observations(fit, var_name)))


def _print_one(fit: Container, options: dict[str, Any]) -> None:
    if saved_dataset(fit) is not None:
        if any(value is not None for value in options.values()):
            raise ValueError("A saved result takes no --groups or --var-name. Pass its fit.")
        print(load(fit))
        return
    result = loo(fit, **options)
    print(result)
    is_by_psis = result.n_samples > 0  # then there is nothing to hold PSIS against
    if not is_by_psis and _arviz.group(fit, "log_likelihood") is not None:
        print(f"\n{check_psis(fit, **options)}")


def _michelson(given: Settings) -> Container:
    """A PyMC fit of the paper's model to Michelson's data."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # PyMC's notices say nothing about this fit
        pm = require("pymc", "pymc")
        logging.getLogger("pymc").setLevel(logging.ERROR)
        model = NormalMean(**MICHELSON_SETTINGS | given)
        print("Fitting Michelson's (1879) 20 measurements of the speed of light with PyMC.\n")
        with pm.Model():
            sigma = pm.Data("sigma", model.sigma)
            prior_sd = pm.Data("prior_sd", model.prior_sd)
            prior_mean = pm.Data("prior_mean", model.prior_mean)
            if math.isinf(model.prior_sd):
                mu = pm.Flat("mu", initval=MICHELSON[0])
            else:
                mu = pm.Normal("mu", prior_mean, prior_sd)
            pm.Normal("speed", mu, sigma, observed=MICHELSON)
            fit = pm.sample(chains=4, cores=1, random_seed=1879, progressbar=False)
            pm.compute_log_likelihood(fit, progressbar=False)
    return fit
