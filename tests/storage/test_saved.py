"""A saved or pickled result does all that the live one does."""

import dataclasses
import json
import pickle
import pickletools

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal
from scipy import sparse, stats

import unbiased_loo as ul
from asserts import assert_allclose
from fits import LEGACY, exact_fit
from oracles import DATA
from unbiased_loo._core.folds import Folds
from unbiased_loo._core.gaussian import Gaussian
from unbiased_loo._core.methods import DRAWS, Diagnostics
from unbiased_loo._core.obstacles import Obstacle
from unbiased_loo._engines.gaussian.influence import GaussianInfluence
from unbiased_loo._output.results import LooResult
from unbiased_loo._pickles import format_1

pytestmark = pytest.mark.filterwarnings("ignore:::zarr", "ignore::zarr.errors.ZarrUserWarning")

rng = np.random.default_rng(3)
X = np.column_stack([np.ones(12), rng.normal(size=12)])
y = X @ [1, 0.8] + rng.normal(size=12)
order = rng.permutation(12)
LEVEL, LINE = ul.NormalMean(sigma=1.3, prior_sd=3), ul.LinearModel(X, sigma=1, prior_sd=[np.inf, 2])
RELEASED = DATA / "69bf592"
new_arviz = pytest.mark.skipif(LEGACY, reason="ArviZ 0.23's result is no dataclass")


def stored(result, way, folder):
    if way == "pickle":
        return pickle.loads(pickle.dumps(result))
    dataset, path = result.to_dataset(), folder / "result"
    if way == "netcdf":
        dataset.to_netcdf(path, engine="h5netcdf")
    elif way == "zarr":
        dataset.to_zarr(path, consolidated=False)
    return dataset if way == "dataset" else path


def reopened(result, way, folder):
    saved = stored(result, way, folder)
    return saved if way == "pickle" else ul.load(saved)


def numbers(gap):
    return [gap.elpd_diff, gap.se, gap.var_unbiased, gap.se_total, *gap.interval(0.8)]


@pytest.mark.parametrize("way", ["dataset", "netcdf", "zarr", "pickle"])
@pytest.mark.parametrize(
    ("model", "options"),
    [
        (ul.NormalMean(sigma=1, prior_sd=np.inf), {"zero_skewness": True}),
        (LINE, {"mean_design": X[:, 1] ** 2}),
        (ul.LinearModel(X, sigma=stats.expon(), prior_cov=[[2, 1], [1, 3]]), {}),
        (LINE, {"log_jacobian": -y}),
    ],
)
def test_a_saved_result_gives_the_same_comparison(model, options, way, tmp_path):
    live, other = ul.loo(y, model, **options), ul.loo(y, LEVEL, **options)
    saved = stored(live, way, tmp_path)
    back = saved if way == "pickle" else ul.load(saved)
    assert str(back) == str(live)
    assert back.summary().equals(live.summary())
    assert_array_equal(numbers(ul.difference(saved, other)), numbers(ul.difference(live, other)))
    table, expected = (ul.compare({"a": a, "b": other}) for a in (saved, live))
    assert table.equals(expected)
    assert np.isfinite(table["diff_lower"]).all()


months = pd.period_range("2020", periods=12, freq="M")
LABELS = {
    "text": pd.Index(list("abcdefghijkl"), name="p"),
    "dates": pd.date_range("2020", periods=12),
    "zoned": pd.date_range("2020", periods=12, tz="Europe/Helsinki"),
    "days": pd.Index(pd.date_range("2020", periods=12).date),
    "periods": months,
    "durations": pd.to_timedelta(np.arange(12), "h"),
    "intervals": pd.interval_range(0, 12),
    "categories": pd.CategoricalIndex(list("lkjihgfedcba")),
    "numbered": pd.CategoricalIndex(np.arange(12) * 10),
    "multi": pd.MultiIndex.from_product([["a", "b"], range(6)]),
    "multi_periods": pd.MultiIndex.from_product([[1.5, 2], months[:6]]),
}


@pytest.mark.slow
@pytest.mark.parametrize("way", ["netcdf", "zarr", "pickle"])
@pytest.mark.parametrize("name", LABELS)
def test_saved_labels_pair_with_live_ones_in_another_order(name, way, tmp_path):
    series = pd.Series(y, LABELS[name])
    saved = stored(ul.loo(series, LINE), way, tmp_path)
    shuffled = ul.loo(series.iloc[order], LEVEL)
    expected = ul.difference(ul.loo(y, LINE), ul.loo(y, LEVEL))
    assert_allclose(numbers(ul.difference(saved, shuffled)), numbers(expected))
    assert ul.difference(shuffled, saved).se == pytest.approx(expected.se)
    assert ul.difference(saved, shuffled.to_dataset()).se == pytest.approx(expected.se)


def test_grids_and_stacks_keep_their_dims(tmp_path):
    grid = xr.DataArray(y.reshape(3, 4), {"p": list("abc"), "month": months[:4]}, ["p", "month"])
    stack = grid.stack(row=["p", "month"])
    pairs = [(grid, grid.T), (grid, stack), (stack, grid), (stack, stack[order])]
    for data, other in pairs:
        saved = stored(ul.loo(data, LEVEL), "netcdf", tmp_path)
        assert ul.difference(saved, ul.loo(other, LEVEL)).se == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("way", ["netcdf", "zarr", "pickle"])
def test_a_sparse_design_with_folds_and_further_rows_is_kept_whole(way, tmp_path):
    plain = ul.loo(y, LINE, log_jacobian=-y)._scores
    design = sparse.csr_array((np.ones(15), (np.arange(15), np.arange(15) * 7)), (15, 1000))
    terms = xr.DataArray([-1.0, -2, -3], {"school": list("abc")})
    folds = Folds.of(np.arange(12) % 3, terms, grouped=True)
    influence = GaussianInfluence(
        y=np.arange(15.0),
        model=Gaussian(mean=np.zeros(15), design=design, root=np.ones(1000), sigma=np.ones(15)),
        folds=folds,
        hyperparameter_scores=X[:3],
    )
    scores = dataclasses.replace(
        plain,
        folds=folds,
        terms=terms.values,
        influence=influence,
        method=DRAWS,
        diagnostics=Diagnostics(mcse=0.25, pareto_k=np.array([0.1, 0.2, 0.9])),
        warning=True,
        notes=("See 'c'.",),
    )

    back = reopened(LooResult._from_scores(scores), way, tmp_path)
    kept = back._scores
    assert sparse.issparse(kept.influence.model.design)
    assert (kept.influence.model.design != design).nnz == 0
    assert_array_equal(kept.influence.y, influence.y, strict=True)
    assert_array_equal(kept.influence.hyperparameter_scores, X[:3], strict=True)
    assert_array_equal(kept.folds.of_row, folds.of_row, strict=True)
    assert_array_equal(kept.response.log_jacobian, -y, strict=True)
    assert_array_equal(kept.response.mean_design, plain.response.mean_design, strict=True)
    assert (back.integration, back.mcse, back.warning) == ("draws", 0.25, True)
    assert (back.notes[-1], back.pareto_k.sel(school="c")) == ("See 'c'.", 0.9)
    assert "3 groups" in str(back)
    if not LEGACY:
        assert_allclose(back.log_jacobian, -y.reshape(4, 3).sum(axis=0))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda saved: saved.isel(y_dim_0=order), "reordered"),
        (lambda saved: saved.isel(y_dim_0=slice(6)), "cut"),
        (lambda saved: xr.concat([saved, saved], "run"), "joined"),
        (lambda saved: saved.drop_vars("source_y"), "lacks"),
        (lambda saved: saved.assign_attrs(unbiased_loo_format=99), "Upgrade"),
    ],
)
def test_a_changed_dataset_is_refused(change, message):
    with pytest.raises(ValueError, match=message):
        ul.difference(change(ul.loo(y, LINE).to_dataset()), ul.loo(y, LEVEL))


@pytest.mark.parametrize("way", ["dataset", "netcdf"])
def test_a_saved_result_is_not_taken_for_observations(way, tmp_path):
    with pytest.raises(ValueError, match="got a saved result"):
        ul.loo(stored(ul.loo(y, LINE), way, tmp_path), LEVEL, var_name="elpd_i")


@pytest.mark.parametrize("generation", ["0.23", "1"])
def test_datasets_of_format_1_are_compared_by_their_terms(generation):
    line, graph = (RELEASED / f"arviz-{generation}" / f"result-{x}.nc" for x in ("line", "graph"))
    a, b = (xr.load_dataset(path, engine="h5netcdf")["elpd_i"].values for path in (line, graph))
    gap = ul.difference(line, graph)
    assert_allclose([gap.elpd_diff, gap.se], [sum(a - b), 5 * np.std(a - b, ddof=1)])
    assert "format 1" in ul.compare({"a": line, "b": graph}).attrs["notes"]["a"][0]
    assert [ul.load(path).integration for path in (line, graph)] == ["none", "lattice"]
    with pytest.raises(ValueError, match="pointwise=True"):
        ul.difference(line, line.with_name("result-totals.nc"))


def test_pickles_of_format_1_get_the_new_fields():
    path = RELEASED / f"arviz-{'0.23' if LEGACY else '1'}" / "results.pickle"
    results = pickle.loads(path.read_bytes())
    assert [results[name].integration for name in ("line", "graph")] == ["none", "lattice"]
    assert results["graph"].mcse == 0
    # Such a pickle holds each of that release's ten obstacles as a number.
    assert len({Obstacle(format_1.OBSTACLES[number]) for number in range(1, 11)}) == 10


def test_pickles_name_one_loader_and_no_private_module():
    result = ul.loo(y, LINE)
    run = ul.simulate(LEVEL, stats.norm(), 8, n_datasets=20, n_bootstrap=10, seed=0)
    frame = ul.LinearModel(pd.DataFrame(X), sigma=stats.expon(), prior_cov=np.eye(2))
    check, gap = ul.check_psis(exact_fit(y, 1, 2)), ul.difference(result, ul.loo(y, LEVEL))
    table = ul.compare({"line": result, "level": ul.loo(y, LEVEL)})
    for value in (result, gap, LEVEL, LINE, frame, check, run, run.theory, table):
        data = pickle.dumps(value)
        words = {word for _, word, _ in pickletools.genops(data) if isinstance(word, str)}
        assert not [word for word in words if word.startswith("unbiased_loo.")]
        twin = pickle.loads(data)
        assert (type(twin), repr(twin)) == (type(value), repr(value))


@new_arviz
def test_replace_keeps_what_still_holds_and_drops_the_rest():
    result, other = ul.loo(y, LINE), ul.loo(y, LEVEL)
    flagged = dataclasses.replace(result, warning=True)
    assert (flagged.warning, flagged.interval()) == (True, result.interval())
    assert numbers(ul.difference(flagged, other)) == numbers(ul.difference(result, other))
    assert pickle.loads(pickle.dumps(flagged)).warning

    moved = dataclasses.replace(result, elpd=-123.0)
    assert "-123.00" in str(moved)
    assert np.isnan(moved.se_unbiased)
    halved = dataclasses.replace(result, elpd_i=result.elpd_i / 2)
    assert "edited" in ul.difference(halved, other).notes[0]
    assert str(dataclasses.replace(result, elpd_i=None)) == str(result)


@new_arviz
def test_log_jacobian_is_filled_as_arviz_fills_it():
    series = pd.Series(y, LABELS["text"])
    result = ul.loo(series, LEVEL, log_jacobian=-series.iloc[order])
    xr.testing.assert_allclose(result.log_jacobian, result.elpd_i - ul.loo(series, LEVEL).elpd_i)
    assert ul.loo(y, LEVEL).log_jacobian is None


def test_pickles_of_format_1_get_the_interval_for_new_rows_if_they_hold_their_model():
    folder = RELEASED / f"arviz-{'0.23' if LEGACY else '1'}"
    results, gaps, models = (
        pickle.loads((folder / f"{x}.pickle").read_bytes())
        for x in ("results", "differences", "models")
    )
    released = json.loads((folder / "expected.json").read_text())
    data = xr.load_datatree(folder / "attached-mean.nc", engine="h5netcdf")["observed_data/y"]
    for name, model in models.items():
        today = ul.loo(data, model)
        assert_allclose(results[name].interval(), today.interval(), atol=0.25)  # it kept no scores
        assert_allclose(*(x.interval(fixed_design=True) for x in (results[name], today)), atol=1e-4)
    assert_allclose(results["totals"].interval(), released["results"]["totals"]["interval"])
    assert "same rows" in str(results["totals"])
    assert "same rows" in repr(gaps["line - mean"])
    assert "just the naive one" in repr(gaps["line - line_flat"])
    assert np.isnan(results["three"].interval()).all()


def test_load_refuses_what_is_no_saved_result():
    with pytest.raises(ValueError, match=r"without its fields. For a fit, call ul\.loo"):
        ul.load(exact_fit(y, 1, 2))


def test_terms_that_were_edited_in_place_no_longer_pass_for_the_models():
    result = ul.loo(y, LINE)
    result.elpd_i[0] = -9.0
    assert "edited" in ul.difference(result, ul.loo(y, LEVEL)).notes[0]
    assert ul.load(result.to_dataset()).elpd_i[0] == -9.0
