"""Models whose misfit is easily put down to the wrong cause. Each takes a generator."""

import numpy as np
import pandas as pd
import pymc as pm
from cases import read_table
from scipy import signal, spatial, special

N = 200
X, Z = np.random.default_rng(7).normal(size=(2, N))
GROUP = np.arange(N) // 10


def build_normal(y, scale=10, **columns):
    with pm.Model() as model:
        slopes = (pm.Normal(f"b_{k}", 0, scale) * pm.Data(k, v) for k, v in columns.items())
        mu = pm.Normal("intercept", 0, scale) + sum(slopes)
        pm.Normal("y", mu, pm.HalfNormal("sigma", scale), observed=y)
    return model


def build_counts(y, is_wide=False, **columns):
    with pm.Model(coords={"plot": [f"p{k}" for k in range(len(y))]}) as model:
        slopes = (pm.Normal(f"b_{k}", 0, 2) * pm.Data(k, v) for k, v in columns.items())
        mu = pm.math.exp(pm.Normal("intercept", 0, 3) + sum(slopes))
        if is_wide:
            pm.NegativeBinomial(
                "y", mu=mu, alpha=pm.Gamma("alpha", 2, 0.3), observed=y, dims="plot"
            )
        else:
            pm.Poisson("y", mu, observed=y, dims="plot")
    return model


def build_hierarchy(y, group, **columns):
    with pm.Model(coords={"site": [f"s{k}" for k in range(group.max() + 1)]}) as model:
        effects = pm.Normal("a", pm.Normal("mean", 0, 5), pm.HalfNormal("sd", 3), dims="site")
        slopes = (pm.Normal(f"b_{k}", 0, 5) * pm.Data(k, v) for k, v in columns.items())
        mu = effects[pm.Data("group", group)] + sum(slopes)
        pm.Normal("y", mu, pm.HalfNormal("sigma", 3), observed=y)
    return model


def build_mistyped_count(rng, value=30):
    y = rng.poisson(np.exp(1 + X / 2))
    y[17] = value
    return build_counts(y, x=X), {}


def build_mistyped_covariate(rng):
    return build_normal(X + rng.normal(size=N), x=np.where(np.arange(N) == 17, 30, X)), {}


def build_golf(rng, has_a_curve=False):
    putts = read_table("validation/golf.csv")
    with pm.Model() as model:
        distance = pm.Data("distance", putts.distance.to_numpy(float))
        eta = pm.Normal("a", 0, 10) + pm.Normal("b") * distance
        if has_a_curve:
            eta += pm.Normal("c", 0, 5) * pm.math.log(distance)
        pm.Binomial("made", putts.tries, logit_p=eta, observed=putts.successes)
    return model, {}


def build_inflated_negative_binomial(rng):
    return build_counts(rng.negative_binomial(2, 2 / 11, 600) * (rng.random(600) > 0.25), True), {}


def build_truncated_counts(rng):
    y = rng.poisson(1.5, 400)
    return build_counts(y[y > 0]), {}


def build_binary_interaction(rng):
    return build_normal((Z > 0) * X + rng.normal(size=N), x=X, g=1.0 * (Z > 0)), {}


def build_interaction(rng):
    return build_normal(X + X * Z + rng.normal(size=N), x=X, z=Z), {}


def build_own_slopes(rng):
    a, b = rng.normal(size=(2, 20))
    return build_hierarchy(a[GROUP] + (1 + b[GROUP]) * X + rng.normal(size=N), GROUP, x=X), {}


def build_rasch(rng):
    discrimination = np.array([1.5] * 9 + [0, -1.5, -1.5])
    chance = special.expit(rng.normal(size=(150, 1)) * discrimination - np.linspace(-1, 1, 12))
    with pm.Model(coords={"person": range(150), "item": [f"q{k}" for k in range(12)]}) as model:
        ability = pm.HalfNormal("sd", 2) * pm.Normal("ability", dims="person")
        eta = ability[:, None] - pm.Normal("difficulty", 0, 2, dims="item")
        pm.Bernoulli("y", logit_p=eta, observed=rng.binomial(1, chance), dims=("person", "item"))
    return model, {}


def build_tight_prior(rng, size=N, level=50, scale=pm.HalfNormal):
    with pm.Model() as model:
        mu = pm.Normal("intercept") + pm.Normal("slope") * pm.Data("x", X[:size])
        pm.Normal("y", mu, scale("sigma", 1), observed=level + X[:size] + rng.normal(size=size))
    return model, {}


def build_season(rng):
    month = np.arange(120.0)
    y = 0.01 * month + np.sin(2 * np.pi * month / 12) + rng.normal(size=120)
    return build_normal(y, month=month), {"time": "month"}


def build_second_lag(rng):
    y = signal.lfilter([1], [1, -0.3, -0.5], rng.normal(size=N + 50))[50:]
    with pm.Model() as model:
        rho, sigma = pm.Normal("rho", 0, 1, shape=1), pm.HalfNormal("sigma", 3)
        pm.AR("y", rho, sigma, init_dist=pm.Normal.dist(0, 3), observed=y)
    return model, {}


def build_field(rng, places, reach):
    covariance = np.exp(-np.square(spatial.distance.cdist(places, places) / reach) / 2)
    return rng.multivariate_normal(np.zeros(len(places)), covariance, method="eigh")


def build_yearly_fields(rng):
    places = rng.random((20, 30, 2))
    y = np.concatenate([build_field(rng, each, 0.15) for each in places]) + rng.normal(0, 0.7, 600)
    return build_normal(y), {"location": places.reshape(-1, 2), "time": np.arange(600) // 30 + 2000}


def build_smooth_effects(rng):
    places, site = rng.random((50, 2)), rng.permutation(np.arange(400) // 8)
    y = build_field(rng, places, 0.25)[site] + rng.normal(size=400)
    return build_hierarchy(y, site), {"location": places[site]}


def build_vaccine_trials(rng):
    trials = read_table("validation/bcg.csv")
    cases, totals = (
        trials[["BCGTB", "NoVaccTB"]].to_numpy(),
        trials[["BCGVacc", "NoVacc"]].to_numpy(),
    )
    error = np.sqrt((1 / cases - 1 / totals).sum(axis=1))
    with pm.Model() as model:
        effect = pm.Normal("mu", 0, 2) + pm.HalfNormal("tau") * pm.Normal("trial", shape=13)
        pm.Normal("y", effect, error, observed=np.log(cases / totals) @ [1, -1])
    return model, {"covariates": trials[["Latitude"]]}


def build_veterans(rng, has_cell_types=False):
    patients = read_table("validation/veteran.csv")
    with pm.Model() as model:
        eta = pm.Normal("a", 4, 3) + pm.Normal("b", 0, 0.2) * pm.Data("karno", patients.karno - 60)
        eta += pm.Normal("c") * pm.Data("trt", patients.trt - 1)
        if has_cell_types:
            eta += pm.ZeroSumNormal("cell", shape=4)[pd.factorize(patients.celltype)[0]]
        distribution = pm.Weibull.dist(pm.LogNormal("shape"), pm.math.exp(eta))
        upper = np.where(patients.status == 0, patients.time, np.inf)
        pm.Censored("time", distribution, None, upper, observed=patients.time)
    return model, {"covariates": patients[["celltype", "diagtime", "age", "prior"]]}


def build_sleep(rng):
    study = read_table("sleepstudy.csv")
    y = (study.Reaction.to_numpy() - 300) / 50
    return build_hierarchy(y, pd.factorize(study.Subject)[0], Days=study.Days.to_numpy(float)), {}
