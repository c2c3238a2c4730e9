"""Is a normal hierarchy adequate for the coaching effects in eight schools (Rubin 1981)?

Two questions need two kinds of replicate: the same schools measured again, and new schools.
"""

import arviz as az
import numpy as np
import pymc as pm
from figures import show_figure

import pymc_gof as pm_gof

effects = az.load_arviz_data("centered_eight")["observed_data"]["obs"].values
errors = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])

with pm.Model() as model:
    theta = pm.Normal("mu", 0, 5) + pm.HalfCauchy("tau", 5) * pm.Normal("z", shape=8)
    pm.Normal("effect", theta, errors, observed=effects)


def most_unusual_school(y: np.ndarray, params: dict[str, np.ndarray], axis: int) -> np.ndarray:
    """The largest distance from the common mean, in marginal standard deviations."""
    return np.abs((y - params["mu"]) / np.hypot(errors, params["tau"])).max(axis)


same = pm_gof.calibrated_pvalue(model, n_replicates=500, random_seed=1)
new = pm_gof.calibrated_pvalue(
    model, same.idata, statistic=most_unusual_school, redraw="z", n_replicates=500, random_seed=1
)
print("The same schools, measured again:", same, "\nNew schools:", new, sep="\n")
show_figure("eight_schools", same, pm_gof.plot_null, pm_gof.plot_pit)

if min(same.pvalue, new.pvalue) > 0.025:
    print("\nDecision: keep the normal hierarchy. Eight values could expose only a gross misfit.")
else:
    print("\nDecision: give the school effects heavier tails.")
