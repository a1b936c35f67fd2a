"""What the package needs from the machine: optional packages, and memory."""

import resource
import subprocess
import sys

import pytest

WITHOUT_EXTRAS = """
import sys
import arviz
for name in ("pymc", "pytensor", "bambi", "zarr"):
    sys.modules[name] = None
import unbiased_loo as ul
from unbiased_loo._cli import main
results = {s: ul.loo([1, 2, 4, 7, -3], ul.NormalMean(sigma=s, prior_sd=2)) for s in (1, 3)}
print(ul.plot_compare(ul.compare(results)).get_title())
main([])
"""

TOO_LARGE = """
import numpy as np, pymc as pm, unbiased_loo as ul
from scipy import stats
rng, huge = np.random.default_rng(0), np.broadcast_to(1.0, (10**5, 10**5))
def linear(n, p, sigma=1):
    X = rng.normal(size=(n, p))
    return ul.loo(X[:, 0], ul.LinearModel(X, sigma=sigma, prior_sd=1))
def graph(mean, n):
    with pm.Model() as model:
        pm.Normal("y", mean(), pm.HalfNormal("sigma"), observed=rng.normal(size=n))
    return ul.loo(model)
def effects(name, n, levels):
    sd = pm.HalfNormal(f"{name}_sd")
    return pm.Normal(name, 0, sd, shape=levels)[rng.integers(levels, size=n)]
def process(n):
    kernel = pm.gp.cov.ExpQuad(1, pm.HalfNormal("length"))
    return pm.gp.Latent(cov_func=kernel).prior("f", rng.normal(size=(n, 1)))
def walk(n):
    return pm.GaussianRandomWalk("f", 0, pm.HalfNormal("sd"), init_dist=pm.Normal.dist(), shape=n)
for attempt in (
    lambda: ul.LinearModel(huge, sigma=1, prior_sd=1),
    lambda: ul.loo(np.arange(10**5), ul.NormalMean(sigma=1, prior_sd=1), mean_design=huge),
    lambda: linear(4_000, 4_000),
    lambda: linear(150_000, 120),
    lambda: linear(4_000, 4_000, stats.expon()),
    lambda: graph(lambda: effects("a", 10**5, 30_000) + effects("b", 10**5, 20_000), 10**5),
    lambda: graph(lambda: effects("a", 10**5, 5_000) + effects("b", 10**5, 3_000), 10**5),
    lambda: graph(lambda: process(20_000), 20_000),
    lambda: graph(lambda: process(3_000), 3_000),
    lambda: graph(lambda: walk(50_000), 50_000),
):
    try:
        attempt()
    except ValueError as error:
        print(error)
"""


def test_loo_compare_and_the_plots_need_no_extra_and_the_rest_name_theirs():
    run = subprocess.run([sys.executable, "-c", WITHOUT_EXTRAS], capture_output=True, text=True)
    assert "Model comparison" in run.stdout
    assert "unbiased-loo[pymc]" in run.stderr


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the cap")
def test_inputs_past_each_limit_are_refused_under_a_4_gb_cap(monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")  # each thread reserves address space
    run = subprocess.run(
        [sys.executable, "-c", TOO_LARGE],
        capture_output=True,
        text=True,
        timeout=120,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9,) * 2),
    )
    assert run.returncode == 0, run.stderr
    assert ["above the limit" in line for line in run.stdout.splitlines()] == [True] * 10
