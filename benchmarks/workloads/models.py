"""Models of the kinds and sizes that people fit. Each function returns a PyMC or a Bambi model."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy import interpolate, special

from workloads import joint, packages
from workloads.tables import read_table


def build_air_passengers() -> pm.Model:
    y = read_table("air_passengers").passengers.to_numpy(float)
    t = np.linspace(0, 1, len(y))
    angles = 2 * np.pi * np.outer(np.arange(len(y)) * 30.4 / 365.25, np.arange(1, 11))
    waves = np.hstack([np.sin(angles), np.cos(angles)])
    with pm.Model() as model:
        trend = pm.Normal("level", 0, 0.5) + pm.Normal("slope", 0, 0.5) * t
        season = pt.dot(waves, pm.Normal("waves", 0, 0.1, shape=20))
        pm.Normal("y", trend * (1 + season), pm.HalfNormal("sigma", 0.1), observed=y / y.max())
    return model


def build_rugby() -> pm.Model:
    games = read_table("rugby")
    home, teams = pd.factorize(games.home_team, sort=True)
    away = teams.get_indexer(games.away_team)
    with pm.Model() as model:
        base, advantage = pm.Normal("base", 3, 1), pm.Normal("advantage", 0, 1)
        attack = pm.Normal("attack", 0, pm.HalfNormal("attack_sd", 2), shape=6)
        defence = pm.Normal("defence", 0, pm.HalfNormal("defence_sd", 2), shape=6)
        attack, defence = attack - attack.mean(), defence - defence.mean()
        at_home = pt.exp(base + advantage + attack[home] + defence[away])
        pm.Poisson("home", at_home, observed=games.home_score)
        pm.Poisson("away", pt.exp(base + attack[away] + defence[home]), observed=games.away_score)
    return model


def build_cherry_blossoms() -> pm.Model:
    days = read_table("cherry_blossoms").dropna(subset="doy")
    knots = np.pad(np.quantile(days.year, np.linspace(0, 1, 15)), 3, mode="edge")
    basis = interpolate.BSpline.design_matrix(days.year.to_numpy(float), knots, 3).toarray()
    with pm.Model() as model:
        mu = pm.Normal("level", 100, 5) + pt.dot(basis, pm.Normal("w", 0, 3, shape=basis.shape[1]))
        pm.Normal("y", mu, pm.Exponential("sigma", 1), observed=days.doy)
    return model


def build_imputation() -> pm.Model:
    rng = np.random.default_rng(1)
    x, z = rng.normal(size=(2, 29))
    y = rng.normal(0.6 * x - 0.5 * z, 0.7)
    x[rng.choice(29, 12, replace=False)] = np.nan
    with pm.Model() as model:
        x = pm.Normal("x", pm.Normal("x_mean", 0, 0.5), pm.Exponential("x_sd", 1), observed=x)
        b = pm.Normal("b", 0, 0.5, shape=3)
        pm.Normal("y", b[0] + b[1] * x + b[2] * z, pm.Exponential("sigma", 1), observed=y)
    return model


def build_sleepstudy() -> Any:
    return _build_bambi(
        "Reaction ~ Days + (Days | Subject)", read_table("sleepstudy"), categorical="Subject"
    )


def build_radon_intercepts() -> pm.Model:
    homes = read_table("radon")
    county, names = pd.factorize(homes.county)
    with pm.Model() as model:
        a = pm.Normal("a", pm.Normal("mean", 0, 10), pm.Exponential("sd", 1), shape=len(names))
        mu = a[county] + pm.Normal("b", 0, 10) * homes.floor.values
        pm.Normal("y", mu, pm.Exponential("sigma", 1), observed=homes.log_radon)
    return model


def build_radon_slopes() -> pm.Model:
    homes = read_table("radon")
    county, names = pd.factorize(homes.county)
    with pm.Model() as model:
        root, _, _ = pm.LKJCholeskyCov("root", n=2, eta=2, sd_dist=pm.Exponential.dist(0.5, size=2))
        effects = pt.dot(root, pm.Normal("z", shape=(2, len(names)))).T
        effects += pm.Normal("means", 0, 5, shape=2)
        mu = effects[county, 0] + effects[county, 1] * homes.floor.values
        pm.Normal("y", mu, pm.Exponential("sigma", 1), observed=homes.log_radon)
    return model


def build_batting() -> pm.Model:
    players = read_table("batting")
    with pm.Model() as model:
        mean, weight = pm.Uniform("mean", 0, 1), pt.exp(pm.Exponential("log_weight", 1.5))
        skill = pm.Beta("skill", mean * weight, (1 - mean) * weight, shape=len(players) + 1)
        tries, hits = np.append(players["At-Bats"], 4), np.append(players.Hits, 0)
        pm.Binomial("y", tries, skill, observed=hits)
    return model


def build_mixture() -> pm.Model:
    rng = np.random.default_rng(1)
    y = rng.normal(rng.choice([-5.0, 0, 5], 500, p=[0.35, 0.4, 0.25]), 1)
    with pm.Model() as model:
        ordered = pm.distributions.transforms.ordered
        means = pm.Normal("means", 0, 10, shape=3, transform=ordered, initval=[-4, 0, 4])
        shares, sigma = pm.Dirichlet("shares", np.ones(3)), pm.HalfNormal("sigma", 2, shape=3)
        pm.NormalMixture("y", shares, means, sigma, observed=y)
    return model


def build_negative_binomial() -> pm.Model:
    first, second = np.repeat([[0, 1, 0, 1], [0, 0, 1, 1]], 1000, axis=1)
    means = np.repeat([1, 3, 6, 36], 1000)
    y = np.random.default_rng(1).negative_binomial(10, 10 / (10 + means))
    with pm.Model() as model:
        b = pm.Normal("b", 0, 5, shape=4)
        mu = pt.exp(b[0] + b[1] * first + b[2] * second + b[3] * first * second)
        pm.NegativeBinomial("y", mu=mu, alpha=pm.Exponential("alpha", 0.5), observed=y)
    return model


def build_wells() -> Any:
    formula = "switch['yes'] ~ arsenic + distance + education"
    return _build_bambi(formula, read_table("wells"), family="bernoulli")


def build_trolley() -> pm.Model:
    answers = read_table("trolley")
    action, intention, contact = answers[["action", "intention", "contact"]].to_numpy(float).T
    x = np.column_stack([action, intention, contact, intention * action, intention * contact])
    with pm.Model() as model:
        ordered = pm.distributions.transforms.ordered
        cuts = pm.Normal("cuts", 0, 1.5, shape=6, transform=ordered, initval=np.arange(6) - 2.5)
        eta = pt.dot(x, pm.Normal("b", 0, 0.5, shape=5))
        pm.OrderedLogistic("y", eta, cuts, compute_p=False, observed=answers.response - 1)
    return model


def build_marketing_mix() -> pm.Model:
    rng, weeks, lags = np.random.default_rng(1), 179, np.arange(8)
    spend = rng.random((weeks + 7, 2)) ** np.array([2, 4])
    past = np.stack([spend[7 - lag : 7 - lag + weeks] for lag in lags])
    angles = 2 * np.pi * np.outer(np.arange(weeks) / 52.18, [1, 2])
    controls = np.column_stack(
        [np.sin(angles), np.cos(angles), np.linspace(0, 1, weeks), rng.random((weeks, 2)) < 0.02]
    )

    def response(decay: Any, steepness: Any) -> Any:
        weights = decay ** lags[:, None, None]
        return pt.tanh(steepness * (weights * past).sum(axis=0) / weights.sum(axis=0) / 2)

    sales = response(np.array([0.4, 0.2]), np.array([4.0, 3.0])).eval() @ [0.35, 0.25]
    sales += rng.normal(0.3 + controls @ [0.03, -0.05, 0.01, 0.05, 0.1, 0.2, 0.3], 0.03)
    with pm.Model() as model:
        reach = response(pm.Beta("decay", 1, 3, shape=2), pm.Gamma("steepness", 3, 1, shape=2))
        mu = pm.Normal("base", 0, 2) + pt.dot(reach, pm.HalfNormal("effect", 1, shape=2))
        mu += pt.dot(controls, pm.Normal("controls", 0, 1, shape=7))
        pm.Normal("y", mu, pm.HalfNormal("sigma", 1), observed=sales)
    return model


def build_change_point() -> pm.Model:
    years = np.arange(1851, 1962)
    counts = np.random.default_rng(1).poisson(np.where(years <= 1890, 3.1, 0.9)).astype(float)
    counts[[39, 83]] = np.nan
    with pm.Model() as model:
        change = pm.DiscreteUniform("change", years[0], years[-1])
        rate = pt.switch(years <= change, pm.Exponential("early", 1), pm.Exponential("late", 1))
        pm.Poisson("y", rate, observed=counts)
    return model


def build_categorical() -> Any:
    rng = np.random.default_rng(1)
    x = rng.normal(size=(150, 2))
    choice = (x @ [[0, 1.5, -1], [0, 0.5, 1.5]] + rng.gumbel(size=(150, 3))).argmax(axis=1)
    data = pd.DataFrame({"y": np.array(list("abc"))[choice], "u": x[:, 0], "v": x[:, 1]})
    return _build_bambi("y ~ u + v", data, family="categorical")


def build_poisson_offset() -> pm.Model:
    rng = np.random.default_rng(1)
    x, exposure = rng.normal(size=20_000), rng.uniform(0.2, 3, 20_000)
    with pm.Model() as model:
        rate = pt.exp(pm.Normal("a", 0, 2) + pm.Normal("b", 0, 2) * x + np.log(exposure))
        pm.Poisson("y", rate, observed=rng.poisson(exposure * np.exp(0.3 + 0.4 * x)))
    return model


def build_occupancy() -> pm.Model:
    rng = np.random.default_rng(1)
    forest = rng.normal(size=60)
    seen = rng.binomial(5, 0.45 * (rng.random(60) < special.expit(0.4 + forest)))
    with pm.Model() as model:
        suitability = pm.Normal("a", 0, 1.5) + pm.Normal("b", 0, 1.5) * forest
        present = pm.Bernoulli("present", logit_p=suitability, initval=np.ones(60, int))
        pm.Binomial("y", 5, present * pm.Beta("detection", 2, 2), observed=seen)
    return model


def build_grouseticks() -> pm.Model:
    chicks = read_table("grouseticks")
    height = ((chicks.HEIGHT - chicks.HEIGHT.mean()) / chicks.HEIGHT.std()).values
    with pm.Model() as model:
        eta = pm.Normal("year", 0, 2, shape=3)[pd.factorize(chicks.YEAR)[0]]
        eta += pm.Normal("height", 0, 1) * height
        for factor in ("BROOD", "LOCATION"):
            index, levels = pd.factorize(chicks[factor])
            eta += pm.HalfNormal(f"{factor}_sd", 1) * pm.Normal(factor, shape=len(levels))[index]
        pm.Poisson("y", pt.exp(eta), observed=chicks.TICKS)
    return model


def build_hsgp() -> pm.Model:
    rng = np.random.default_rng(1)
    x = np.linspace(0, 100, 2000)
    y = rng.normal(np.sin(x / 2) + np.sin(x / 0.9) / 2 + np.cos(x / 7), 1)
    with pm.Model() as model:
        kernel = pm.gp.cov.Matern52(1, pm.LogNormal("length", 0.7, 0.5))
        process = pm.gp.HSGP(m=[200], c=1.5, cov_func=pm.Exponential("height", 1) ** 2 * kernel)
        pm.Normal("y", process.prior("f", X=x[:, None]), pm.Exponential("sigma", 1), observed=y)
    return model


def build_volatility() -> pm.Model:
    returns = read_table("sp500").change.dropna().values
    with pm.Model() as model:
        step, first = pm.Exponential("step", 10), pm.Normal.dist(0, 100)
        walk = pm.GaussianRandomWalk("walk", sigma=step, init_dist=first, shape=len(returns))
        pm.StudentT("y", nu=pm.Exponential("nu", 0.1), lam=pt.exp(-2 * walk), observed=returns)
    return model


def build_hazard() -> pm.Model:
    patients = read_table("mastectomy")
    starts = np.arange(0, patients.time.max() + 1, 3)
    exposure = np.clip(patients.time.values[:, None] - starts, 0, 3)
    deaths = np.zeros(exposure.shape, int)
    deaths[np.arange(len(patients)), ((patients.time - 0.01) // 3).astype(int)] = patients.event
    with pm.Model() as model:
        risk = pt.exp(pm.Normal("beta", 0, 1000) * (patients.metastized == "yes").values)
        baseline = pm.Gamma("baseline", 0.01, 0.01, shape=len(starts))
        pm.Poisson("y", exposure * pt.outer(risk, baseline), observed=deaths)
    return model


def build_regression(n: int) -> pm.Model:
    rng = np.random.default_rng(1)
    x = rng.normal(size=(n, 3))
    with pm.Model() as model:
        mu = pm.Normal("a", 0, 5) + pt.dot(x, pm.Normal("b", 0, 5, shape=3))
        pm.Normal("y", mu, pm.HalfNormal("sigma", 2), observed=rng.normal(1 + x @ [1, -1, 0.5]))
    return model


def build_hierarchy(groups: int) -> pm.Model:
    rng, group = np.random.default_rng(1), np.repeat(np.arange(groups), 8)
    with pm.Model() as model:
        a = pm.Normal("a", pm.Normal("mean", 0, 5), pm.HalfNormal("sd", 2), shape=groups)
        y = rng.normal(rng.normal(size=groups)[group])
        pm.Normal("y", a[group], pm.HalfNormal("sigma", 2), observed=y)
    return model


def _build_bambi(formula: str, data: pd.DataFrame, **options: Any) -> Any:
    import bambi  # imported late: the other models do without it

    model = bambi.Model(formula, data, **options)
    model.build()
    return model


def _index_by_name(*models: Callable[[], Any]) -> dict[str, Callable[[], Any]]:
    return {model.__name__.removeprefix("build_"): model for model in models}


ORDINARY = _index_by_name(
    *(
        build_air_passengers,
        build_rugby,
        build_cherry_blossoms,
        build_imputation,
        build_sleepstudy,
        build_radon_intercepts,
    ),
    *(
        build_radon_slopes,
        build_batting,
        build_mixture,
        build_negative_binomial,
        build_wells,
        build_trolley,
        build_marketing_mix,
    ),
    *(
        build_change_point,
        build_categorical,
        build_poisson_offset,
        build_occupancy,
        build_grouseticks,
    ),
)
#: These are hard even to fit once, and are tested with ``stop_level=0.05``.
HARD = _index_by_name(build_hsgp, build_volatility, build_hazard)
GROWING = {
    "regression_10000": lambda: build_regression(10_000),
    "regression_100000": lambda: build_regression(100_000),
    "hierarchy_100": lambda: build_hierarchy(100),
    "hierarchy_1000": lambda: build_hierarchy(1000),
}
ALL = ORDINARY | HARD | GROWING | joint.ALL
#: These need another package, so they are timed only if they are asked for.
ON_REQUEST = {
    "pymc_marketing": lambda: packages.build_marketing_mix(np.random.default_rng(0), False)[0].model
}
