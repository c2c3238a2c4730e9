"""Models of the stored fixtures, and the script that writes them with the installed release.

Usage: ``python tests/stored_fixtures.py OUTPUT_DIRECTORY``
"""

import json
import sys
from pathlib import Path

import numpy as np
import pymc as pm

import pymc_gof as pm_gof

OPTIONS = {"random_seed": 1, "progressbar": False, "cores": 1}
X, NOISE = np.random.default_rng(0).normal(size=(2, 60))
GROUP = np.repeat(np.arange(20), 3)


def build_regression(prior_scale=5.0):
    """A line fitted to curved data, so that a check has a finding and consequences."""
    with pm.Model(coords={"row": np.arange(100, 160)}) as model:
        mean = pm.Normal("a", 0, prior_scale) + pm.Normal("b", 0, 5) * pm.Data("x", X, dims="row")
        pm.Normal("y", mean, pm.HalfNormal("sigma", 5), observed=X + X**2 + NOISE, dims="row")
    return model


def build_hierarchy():
    with pm.Model() as model:
        effects = pm.HalfNormal("tau") * pm.Normal("z", shape=20)
        pm.Normal("y", effects[GROUP], pm.HalfNormal("sigma"), observed=NOISE + X[GROUP])
    return model


def describe_results(test, check, study, scan):
    """Return the tables of the four kinds of result, as JSON types."""
    tables = {
        "test": test.summary(),
        "check": check.summary(),
        "consequences": check.consequences(),
        "influence": check.influence(),
        "residuals": check.residuals.to_dataframe(),
        "study": study.summary(),
        "scan": scan.summary(),
    }
    return {name: json.loads(table.to_json(orient="split")) for name, table in tables.items()}


def write_fixtures(output_directory):
    output_directory.mkdir(parents=True)
    model = build_regression()
    with model:
        idata = pm.sample(250, chains=2, nuts_sampler="pymc", **OPTIONS)
    del idata["sample_stats"]
    options = {"n_replicates": 40, **OPTIONS}
    test = pm_gof.calibrated_pvalue(
        model, idata, statistic=["ad", "ks"], checkpoint=output_directory / "test.npz", **options
    )
    check = pm_gof.check_model(model, idata, checkpoint=output_directory / "check.npz", **options)
    idata.to_netcdf(str(output_directory / "results.nc"))
    pm_gof.calibrated_pvalue(
        build_hierarchy(), checkpoint=output_directory / "without_idata.npz", **options
    )
    losses = np.random.default_rng(0).pareto(4, 150)
    study = pm_gof.rejection_study(
        pm_gof.gamma_model(losses[:12]), params={"alpha": 2, "beta": 1}, n_samples=5, **options
    )
    scan = pm_gof.threshold_scan(losses, [0.05, 0.2], **options)
    study.dataset.to_netcdf(output_directory / "study.nc")
    scan.dataset.to_netcdf(output_directory / "scan.nc")
    tables = describe_results(test, check, study, scan)
    (output_directory / "tables.json").write_text(json.dumps(tables) + "\n")


if __name__ == "__main__":
    write_fixtures(Path(sys.argv[1]))
