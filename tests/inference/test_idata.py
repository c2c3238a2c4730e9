"""The user's ArviZ data in every form, and the refusals for those that will not do."""

import copy
import re

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from cases import (
    build_idata,
    build_normal_model,
    read_table,
    round_trip_netcdf,
    run_test,
    run_test_without_warnings,
    sample_normal_posterior,
)

import pymc_gof as pm_gof
from pymc_gof.inference.posterior import diagnose_user_chains
from pymc_gof.model.reading import read_model
from pymc_gof.results.schema import get_groups

Y = np.array([3.0, 5, 8, 13, 14, 22, 30, 39, 44, 72, 88, 139])


def build_normal_idata(y=Y, chains=4, draws=500, **groups):
    mu, sigma = sample_normal_posterior(y, np.random.default_rng(0), chains * draws)
    posterior = {"mu": mu, "log_sigma": np.log(sigma)}
    posterior = {name: values.reshape(chains, draws) for name, values in posterior.items()}
    return build_idata(posterior, **{"observed_data": {"y": y}} | groups)


@pytest.mark.parametrize(("chains", "draws"), [(4, 500), (1, 500), (2, 10), (1, 1)])
def test_any_number_of_chains_and_draws(chains, draws):
    """The Normal's null distribution does not depend on the parameters, so all must agree."""
    result = run_test_without_warnings(
        build_normal_model(Y), build_normal_idata(chains=chains, draws=draws), n_replicates=600
    )
    assert ("Our own fit took its place" in result.paragraph()) == (draws < 500)
    expected = run_test(build_normal_model(Y), n_replicates=600)
    assert abs(result.pvalue - expected.pvalue) < 3 * np.hypot(result.mcse, expected.mcse)


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["pymc", "nutpie"])
def test_idata_from_a_sampler_and_from_a_file(sampler, tmp_path):
    """mdi_prior must also keep the user's own sampler out of Numba's object mode."""
    with pm.Model() as model:
        y = pm.Gamma(
            "y", pm.HalfFlat("a"), pm.HalfFlat("b"), observed=read_table("aircondit.csv").hours
        )
        pm_gof.mdi_prior(y)
        idata = pm.sample(
            500, chains=2, cores=1, nuts_sampler=sampler, random_seed=1, progressbar=False
        )
    before = copy.deepcopy(dict(get_groups(idata)))
    result, reference = run_test(model, idata), run_test(model)
    assert abs(result.pvalue - reference.pvalue) < 3 * np.hypot(result.mcse, reference.mcse)
    assert result.idata is idata
    assert set(get_groups(idata)) == {*before, "goodness_of_fit"}
    for name, group in before.items():
        xr.testing.assert_identical(get_groups(idata)[name], group)

    loaded = round_trip_netcdf(idata, tmp_path / "fit.nc")
    xr.testing.assert_identical(get_groups(loaded)["goodness_of_fit"], result.dataset)
    assert run_test(model, loaded).pvalue == result.pvalue
    thinned = run_test(model, idata.isel(draw=slice(None, None, 2)))
    assert abs(thinned.pvalue - reference.pvalue) < 0.02 + 3 * np.hypot(
        thinned.mcse, reference.mcse
    )


@pytest.mark.parametrize("length", [12, 7])
def test_idata_of_other_data_is_refused(length):
    with pm.Model() as model:
        pm.Normal("y", pm.Flat("mu"), pm.HalfNormal("s", 50), observed=Y[::-1][:length])
    ones = np.ones((1, 10))
    idata = build_idata({"mu": ones, "s": ones}, observed_data={"y": Y})
    with pytest.raises(pm_gof.Refusal, match=r"does not match.*(different values|7 values.* 12)"):
        run_test(model, idata)
    assert "goodness_of_fit" not in get_groups(idata)


def test_idata_of_another_prior_on_the_same_data_is_refused():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu", 20, 8), pm.math.exp(pm.Flat("log_sigma")), observed=Y)
    with pytest.raises(pm_gof.Refusal, match=r"does not match.*posterior of 'mu'"):
        run_test(model, build_normal_idata())


@pytest.mark.parametrize(
    ("idata", "message"),
    [
        (lambda: xr.DataTree.from_dict({"prior": xr.Dataset({"a": 1})}), "no posterior"),
        (lambda: build_idata({"mu": np.ones((1, 9))}), "missing.*log_sigma"),
        (
            lambda: build_idata({"mu": np.ones((1, 9, 2)), "log_sigma": np.ones((1, 9))}),
            "'mu' has shape",
        ),
        (
            lambda: build_idata({"mu": np.full((1, 9), np.nan), "log_sigma": np.ones((1, 9))}),
            "'mu'.*finite",
        ),
        (lambda: build_normal_idata(observed_data={"other": Y}), "no 'y'"),
        (lambda: {"mu": 1}, "must be ArviZ data"),
    ],
)
def test_unusable_idata_is_refused(idata, message):
    with pytest.raises(pm_gof.Refusal, match=message):
        run_test(build_normal_model(Y), idata())


def test_a_poor_idata_is_warned_of():
    diverging = np.random.default_rng(0).random((4, 500)) < 0.2
    with pytest.warns(pm_gof.RefitWarning, match="divergences"):
        run_test(
            build_normal_model(Y),
            build_normal_idata(sample_stats={"diverging": diverging}),
            n_replicates=20,
        )
    idata = build_normal_idata()
    idata["posterior"]["mu"].values[0] += 30
    with pytest.warns(pm_gof.RefitWarning, match="R-hat.*'mu'"):
        assert "R-hat" in repr(run_test(build_normal_model(Y), idata, n_replicates=20))


def test_the_r_hat_that_is_shown_is_that_of_arviz():
    idata = build_normal_idata()
    idata["posterior"]["mu"].values[0] += 30
    expected = float(az.rhat(idata)["mu"])
    with pytest.warns(pm_gof.RefitWarning, match=f"R-hat is {expected:.2f} for 'mu'"):
        run_test(build_normal_model(Y), idata, n_replicates=20)


@pytest.mark.parametrize("means", [[[0.0] * 400, [1.0] * 400], [np.linspace(0, 1, 400)]])
def test_stuck_chains_and_a_single_drifting_chain_have_an_r_hat(means):
    chains = np.stack(np.broadcast_arrays(means, 1.0), axis=-1)
    caveat = diagnose_user_chains(read_model(build_normal_model(Y)), chains)
    assert re.search(r"R-hat is (99|[2-9])\.\d\d for 'mu'", caveat.message)
