"""True models whose data are awkward: sorted by their response, or followed up unequally."""

import numpy as np
import pymc as pm


def build_sorted_within_groups(rng: np.random.Generator) -> pm.Model:
    """A normal regression on a covariate and four groups, sorted by group and then by y."""
    group, x = rng.integers(4, size=200), rng.normal(size=200)
    y = 0.5 * group + x + rng.normal(size=200)
    order = np.lexsort([y, group])
    with pm.Model() as model:
        mu = pm.Normal("a", 0, 5, shape=4)[pm.Data("group", group[order])]
        mu += pm.Normal("b", 0, 5) * pm.Data("x", x[order])
        pm.Normal("y", mu, pm.HalfNormal("sigma", 5), observed=y[order])
    return model


def _build_weibull_regression(x: np.ndarray, events: np.ndarray, ends: np.ndarray) -> pm.Model:
    with pm.Model() as model:
        scale = pm.math.exp(pm.Normal("a", 5, 2) + pm.Normal("b", 0, 2) * pm.Data("x", x))
        distribution = pm.Weibull.dist(pm.Gamma("shape", 2, 1), scale)
        upper = np.where(ends < events, ends, np.inf)
        pm.Censored("time", distribution, None, upper, observed=np.minimum(events, ends))
    return model


def build_two_arms(rng: np.random.Generator) -> pm.Model:
    """One arm is followed up for 50 to 250 days, and the other for 400 to 900."""
    arm = rng.permutation(300) % 2.0
    ends = np.where(arm, rng.uniform(50, 250, 300), rng.uniform(400, 900, 300))
    return _build_weibull_regression(arm, 300 * rng.weibull(1.5, 300), ends)


def build_shortening_follow_up(rng: np.random.Generator) -> pm.Model:
    """Follow-up halves with each standard deviation of a covariate, which predicts survival too."""
    x = rng.normal(size=300)
    ends = rng.uniform(150, 600, 300) * 0.5**x
    return _build_weibull_regression(x, 300 * np.exp(0.3 * x) * rng.weibull(1.5, 300), ends)


DESIGNS = {
    each.__name__.removeprefix("build_"): each
    for each in (build_sorted_within_groups, build_two_arms, build_shortening_follow_up)
}
