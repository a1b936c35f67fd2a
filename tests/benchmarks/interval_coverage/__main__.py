"""Make the tables and the plot of docs/intervals.md and docs/fixed_design.md.

From the folder tests: python -m benchmarks.interval_coverage [study ...]

study        what is counted on each data set
settings     the lists of settings, over gaussian_populations and glm_populations
grid, glm    the models, and their true elpd
variants     other forms of the interval, on the same data sets
public       each family through the public calls
nested_cv    the rival interval
report       the tables and the plot
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import unbiased_loo as ul
from benchmarks.interval_coverage import fixed_design, nested_cv, report, settings, study, variants

# Each study's number of data sets for a setting.
DATA_SETS = {
    "gaussian": 600,
    "glm": 600,
    "local-effects": 600,
    "fixed-design": 600,
    "nested-cv": 160,
    "public": 5,
}
FIRST_SEEDS = {"gaussian": 6000, "glm": 4000, "local-effects": 5000, "fixed-design": 400}
CHOSEN_ON_SEEDS = 10_000  # further on
HELD_OUT = {
    "gaussian": settings.gaussian_held_out,
    "glm": settings.glm_held_out,
    "local-effects": settings.local_effects_held_out,
}
CHOSEN_ON = {
    "gaussian": settings.gaussian_chosen_on,
    "glm": settings.glm_chosen_on,
    "local-effects": settings.local_effects_chosen_on,
}


def new_rows(name, count, options):
    """A row of figures for each setting, for one model and for the difference."""
    listed = CHOSEN_ON[name] if options.chosen_on else HELD_OUT[name]
    first_seed = FIRST_SEEDS[name] + (CHOSEN_ON_SEEDS if options.chosen_on else 0)
    for seed, setting in enumerate(listed(), first_seed):
        if not setting.family.startswith(options.family):
            continue
        for of, trials in _trials(setting, seed, count, options.keep).items():
            row = {"of": of, "family": setting.family, "setting": setting.arguments}
            row |= study.figures(trials)
            for variant, ends in variants.VARIANTS[of].items():
                row[variant] = study.coverage(variants.with_ends(trials, ends)).covered
            yield row


def same_rows(count, options):
    jobs = enumerate(fixed_design.jobs(count), FIRST_SEEDS["fixed-design"])
    for seed, (family, arguments, run) in jobs:
        if family.startswith(options.family):
            for of, figures in run(np.random.default_rng(seed)).items():
                yield {"of": of, "family": family, "setting": arguments, **figures}


def _trials(setting, seed, count, folder):
    """Those that were kept in the folder, or else new ones."""
    if folder is None:
        return study.run(setting.contest(), np.random.default_rng(seed), count)
    path = Path(folder) / f"seed-{seed}-of-{count}.npz"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        np.savez(path, **study.run(setting.contest(), np.random.default_rng(seed), count))
    return {of: study.Trial(*fields) for of, fields in np.load(path).items()}


def print_coverage(frame):
    for of, part in frame.groupby("of"):
        print(f"\n{of}\n\n{report.table(part)}\n\n{report.summary(part)}")
        if "ours" in part:
            print(f"\n{report.variants_table(part, variants.VARIANTS[of])}")


def print_nested_cv(count):
    rows = []
    for seed, setting in enumerate(settings.gaussian_held_out()):
        if setting.family == settings.NESTED:
            size, *_, effect, _ = setting.arguments
            figures = nested_cv.against_ours(setting.contest(), seed, count)
            rows.append({"rows": size, "effect": effect, **figures})
    frame = pd.DataFrame(rows).assign(all="all")
    averages = dict.fromkeys(["ours", "nested", "naive"], "mean")
    averages |= dict.fromkeys(["our width", "naive width"], "median")
    for key in ("rows", "effect", "all"):
        print(frame.groupby(key).agg(averages).round(3))


def print_public(count, options):
    from benchmarks.interval_coverage import public  # which imports PyMC

    for seed, (family, *contests) in enumerate(public.contests()):
        if family.startswith(options.family):
            figures = public.against_study(*contests, seed, count)
            print(f"{family}:", *(f"{name} {x:.3g};" for name, x in figures.items()), flush=True)


def main():
    parser = argparse.ArgumentParser(description="Measure how often the intervals hold the truth.")
    parser.add_argument("studies", nargs="*", default=list(DATA_SETS), help=", ".join(DATA_SETS))
    parser.add_argument("--datasets", type=int, help="for each setting")
    parser.add_argument("--family", default="", help="run only those whose name starts so")
    parser.add_argument("--chosen-on", action="store_true", help="the method's own settings")
    parser.add_argument("--keep", help="a folder for the trials; empty it if the package changes")
    parser.add_argument("--csv", help="where to write the row of each setting for new rows")
    parser.add_argument("--plot", help="where to draw them, such as ../docs/_static/coverage.png")
    options = parser.parse_args()
    warnings.simplefilter("ignore", ul.UnbiasedLooWarning)  # They are counted instead.

    frames = []
    for name in options.studies:
        count = options.datasets or DATA_SETS[name]
        print(f"\n## {name}", flush=True)
        if name == "nested-cv":
            print_nested_cv(count)
        elif name == "public":
            print_public(count, options)
        elif name == "fixed-design":
            print_coverage(pd.DataFrame(same_rows(count, options)))
        elif rows := list(new_rows(name, count, options)):
            frames.append(pd.DataFrame(rows))
            print_coverage(frames[-1])

    if options.csv:
        pd.concat(frames).to_csv(options.csv, index=False)
    if options.plot:
        frame = pd.concat(frames)
        report.plot(frame[frame["of"] == study.DIFFERENCE], options.plot)


if __name__ == "__main__":
    main()
