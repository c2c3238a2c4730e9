"""From a failed check to a repaired model, in two steps: ticks on red grouse chicks."""

from pathlib import Path

import pandas as pd
import pymc as pm
from figures import save_figure

import pymc_gof as pm_gof

chicks = pd.read_csv(Path(__file__).parent / "data/grouseticks.csv")
year, years = pd.factorize(chicks.YEAR)
brood, broods = pd.factorize(chicks.BROOD)


def ticks(with_broods: bool, with_dispersion: bool) -> pm.Model:
    with pm.Model(coords={"year": years, "brood": broods}) as model:
        height = pm.Data("height", (chicks.HEIGHT - 460) / 35)
        eta = pm.Normal("level", 0, 2, dims="year")[year] + pm.Normal("slope") * height
        if with_broods:
            eta += pm.HalfNormal("sd") * pm.Normal("brood_offset", dims="brood")[brood]
        if with_dispersion:
            alpha = pm.Gamma("alpha", 2, 0.3)
            pm.NegativeBinomial("ticks", mu=pm.math.exp(eta), alpha=alpha, observed=chicks.TICKS)
        else:
            pm.Poisson("ticks", pm.math.exp(eta), observed=chicks.TICKS)
    return model


STEPS = {
    "A Poisson regression on year and height": ticks(False, False),
    "Step 1: an effect for each brood": ticks(True, False),
    "Step 2: a negative binomial": ticks(True, True),
}
for number, (title, model) in enumerate(STEPS.items()):
    covariates = {"brood": chicks.BROOD.astype("category")}
    report = pm_gof.check_model(model, covariates=covariates, random_seed=1, progressbar=False)
    print(f"\n{title}\n{report}")
    try:
        save_figure(pm_gof.plot_check(report, max_panels=6)[0].figure, f"repair_{number}")
    except ImportError as missing:
        print(missing)
