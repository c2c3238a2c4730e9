"""Options whose effect no other test shows."""

import numpy as np
import pymc as pm
import pytest
from cases import build_normal_model, run_test
from faults import NOISE, build_regression, run_check
from scipy import stats

import pymc_gof as pm_gof
from pymc_gof.inference.importance import ImportanceEngine


@pytest.mark.slow
def test_a_check_uses_the_sampler_that_is_requested():
    model = build_regression(np.exp(0.6 * NOISE))
    reports = {name: run_check(model, sampler=name) for name in ("importance", "metropolis")}
    for name, report in reports.items():
        assert report.dataset.attrs["engine"] == name
        assert report.summary().aspect.iloc[0] == "shape"


@pytest.mark.slow
def test_a_check_refits_with_as_many_draws_as_requested(monkeypatch):
    sizes, refit = [], ImportanceEngine.refit_batch

    def record_size(engine, batch):
        sizes.append(engine.size)
        return refit(engine, batch)

    monkeypatch.setattr(ImportanceEngine, "refit_batch", record_size)
    run_check(build_regression(NOISE), sampler="importance", n_replicates=10)
    assert min(sizes) == 128
    sizes.clear()
    run_check(
        build_regression(NOISE),
        sampler="importance",
        sampler_kwargs={"draws": 1024},
        n_replicates=10,
    )
    assert min(sizes) == 1024


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")  # the first check warns of the ties
def test_rounded_data_pass_a_check_that_knows_their_step():
    y = np.round(stats.expon.ppf(np.random.default_rng(0).random(1500), scale=0.25), 1)
    with pm.Model() as model:
        pm.Exponential("y", pm.HalfFlat("rate"), observed=np.maximum(y, 0.01))
    with pm.Model() as on_the_grid:
        pm.Exponential("y", pm.HalfFlat("rate"), observed=y)
    assert run_check(model).pvalue < 0.05
    assert run_check(on_the_grid, rounded_to=0.1).pvalue > 0.05


def test_thresholds_with_too_few_exceedances_are_not_tested():
    values, options = np.arange(1.0, 61) ** 2, {"n_replicates": 9, "progressbar": False}
    for min_count, expected in ((10, [True, True]), (16, [True, False])):
        scan = pm_gof.threshold_scan(values, [30**2, 45**2], min_exceedances=min_count, **options)
        assert scan.summary().n_exceedances.tolist() == [30, 15]
        assert scan.summary().pvalue.notna().tolist() == expected


@pytest.mark.slow
def test_nuts_aims_at_the_acceptance_that_is_requested(monkeypatch):
    import nutpie
    import pyarrow

    accepted, sample = [], nutpie.sample

    def record_acceptance(*args, **kwargs):
        statistics = pyarrow.record_batch(sample(*args, **kwargs).wait().get_arrow_trace()[1][0])
        accepted.append(statistics["mean_tree_accept"].to_numpy()[kwargs["tune"] :].mean())
        return sample(*args, **kwargs)

    monkeypatch.setattr(nutpie, "sample", record_acceptance)
    means = []
    for target in (0.6, 0.99):
        settings = {"draws": 400, "target_accept": target}
        run_test(
            build_normal_model(NOISE[:20]), sampler="nuts", sampler_kwargs=settings, n_replicates=4
        )
        means.append(np.mean(accepted[-8:]))
    assert means[0] < 0.8 and means[1] > 0.95


@pytest.mark.parametrize(
    ("test", "option"),
    [(pm_gof.calibrated_pvalue, "redraw"), (pm_gof.check_model, "effects")],
)
def test_a_variable_in_place_of_its_name_is_refused(test, option):
    model = build_normal_model(NOISE)
    with pytest.raises(pm_gof.Refusal, match="not a variable: pass its name"):
        run_test(model, test=test, **{option: model["mu"]})


def test_more_draws_than_memory_holds_are_refused():
    with pytest.raises(pm_gof.Refusal, match=r"draws=10,000,000,000,000 would need .* GiB"):
        run_test(build_normal_model(NOISE), sampler_kwargs={"draws": 10**13})
