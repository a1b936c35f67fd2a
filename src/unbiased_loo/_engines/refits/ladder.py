"""Add rungs between the fit and the refit, until the bridge holds and its error is small."""

from collections.abc import Callable
from itertools import pairwise

from unbiased_loo._engines.refits.bridge import Bridge, Rung, bridge, links_needed, power_between

# A term's Monte Carlo error falls only as the root of the number of rungs. So beyond this many runs
# it is left above its target, and mcse reports it.
MAX_RUNS_FOR_ACCURACY = 16
# A bridge that does not hold after this many runs is given up.
MAX_RUNS = 64


class RefitError(Exception):
    """A fold could not be mended. The message says why, and what to do."""


def climb(refit: Rung, fit: Rung, sample_at: Callable[[float], Rung], target_mcse: float) -> Bridge:
    """The bridge from a power of 0 to 1. ``sample_at`` runs the sampler at a power in between."""
    rungs = [refit, fit]
    while True:
        result = bridge(rungs)
        runs = len(rungs) - 1
        if result.holds and (result.mcse <= target_mcse or runs >= MAX_RUNS_FOR_ACCURACY):
            return result
        # Judged from the two ends alone the length is rough, so it first gets some rungs.
        length = sum(links_needed(*pair) for pair in pairwise(rungs))
        is_hopeless = runs >= MAX_RUNS_FOR_ACCURACY and length > MAX_RUNS
        if runs >= MAX_RUNS or is_hopeless:
            raise RefitError(
                f"the posteriors with and without the fold are too far apart to bridge in "
                f"{MAX_RUNS} runs. Check those observations, or try a likelihood with heavier tails"
            )
        weakest = int(result.overlaps.argmin())
        rungs.insert(weakest + 1, sample_at(power_between(rungs[weakest], rungs[weakest + 1])))
