"""Size and power on five kinds of model, beside the ordinary ppp and ArviZ's PIT uniformity test.

    python benchmarks/calibration.py --samples 1000

It also measures the coverage of the simultaneous band.
"""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
from arviz_stats.base import array_stats
from markdown_tables import format_proportion, print_header, print_row
from scipy.special import expit

import pymc_gof as pm_gof

# For the model's own samples and for misfits. With one less than a multiple of 40, the probability
# of p <= 0.05 under exchangeability is exactly 5%, for one tail or two.
REPLICATES = {False: 39, True: 79}
X = np.linspace(-2, 2, 50)
GROUP = np.arange(32) % 4
Rng = np.random.Generator


@dataclass
class Case:
    """A model, a sample from it or from a misfit, and the statistic aimed at that misfit."""

    misfit: str
    aimed: str
    #: Fewer importance draws than the default would choose, to keep the study short.
    draws: int | None = None

    def observe(self, y: np.ndarray) -> None:
        raise NotImplementedError

    def sample(self, rng: Rng, wrong: bool) -> np.ndarray:
        raise NotImplementedError

    def predict(self, rng: Rng, draws: dict[str, np.ndarray]) -> np.ndarray:
        """Posterior predictive draws for ArviZ; every parameter has a trailing axis."""
        raise NotImplementedError


class PoissonGlm(Case):
    def observe(self, y: np.ndarray) -> None:
        pm.Poisson("y", pm.math.exp(pm.Normal("a", 0, 3) + pm.Normal("b", 0, 3) * X), observed=y)

    def sample(self, rng: Rng, wrong: bool) -> np.ndarray:
        return rng.poisson(np.exp(1.5 + 0.4 * X) * (rng.gamma(8, 1 / 8, 50) if wrong else 1))

    def predict(self, rng: Rng, draws: dict[str, np.ndarray]) -> np.ndarray:
        return rng.poisson(np.exp(draws["a"] + draws["b"] * X))


class Logistic(Case):
    def observe(self, y: np.ndarray) -> None:
        pm.Bernoulli("y", logit_p=pm.Normal("a", 0, 3) + pm.Normal("b", 0, 3) * X, observed=y)

    def sample(self, rng: Rng, wrong: bool) -> np.ndarray:
        return rng.binomial(1, expit(X - 0.3 + wrong * 0.7 * (X**2 - 1.3)))

    def predict(self, rng: Rng, draws: dict[str, np.ndarray]) -> np.ndarray:
        return rng.binomial(1, expit(draws["a"] + draws["b"] * X))


class CensoredWeibull(Case):
    def observe(self, y: np.ndarray) -> None:
        base = pm.Weibull.dist(pm.LogNormal("shape", 0, 1), pm.LogNormal("scale", 0, 1))
        pm.Censored("y", base, lower=None, upper=1.3, observed=y)

    def sample(self, rng: Rng, wrong: bool) -> np.ndarray:
        return np.minimum(rng.lognormal(-0.4, 0.9, 50) if wrong else rng.weibull(1.5, 50), 1.3)

    def predict(self, rng: Rng, draws: dict[str, np.ndarray]) -> np.ndarray:
        shape = draws["shape"] * np.ones(50)
        return np.minimum(draws["scale"] * rng.weibull(shape), 1.3)


class Mixture(Case):
    def observe(self, y: np.ndarray) -> None:
        w, sigma = pm.Beta("w", 3, 3), pm.LogNormal("sigma", 0, 0.7)
        parts = [pm.Normal.dist(pm.Normal(name, m, 1), sigma) for name, m in (("a", -2), ("b", 2))]
        pm.Mixture("y", [w, 1 - w], parts, observed=y)

    def sample(self, rng: Rng, wrong: bool) -> np.ndarray:
        noise = 0.7 * rng.standard_t(2.5, 50) if wrong else rng.normal(size=50)
        return np.where(rng.random(50) < 0.4, -2, 2) + 0.8 * noise

    def predict(self, rng: Rng, draws: dict[str, np.ndarray]) -> np.ndarray:
        first = rng.random((len(draws["w"]), 50)) < draws["w"]
        return rng.normal(np.where(first, draws["a"], draws["b"]), draws["sigma"])


class VaryingIntercept(Case):
    def observe(self, y: np.ndarray) -> None:
        effects = pm.HalfNormal("tau", 0.5) * pm.Normal("z", shape=4)
        pm.Normal(
            "y", pm.Normal("mu", 0, 3) + effects[GROUP], pm.HalfNormal("sigma", 2), observed=y
        )

    def sample(self, rng: Rng, wrong: bool) -> np.ndarray:
        noise = (rng.gamma(3, size=32) - 3) / np.sqrt(3) if wrong else rng.normal(size=32)
        return 1 + 0.3 * rng.normal(size=4)[GROUP] + noise

    def predict(self, rng: Rng, draws: dict[str, np.ndarray]) -> np.ndarray:
        return rng.normal(draws["mu"] + draws["tau"] * draws["z"][:, GROUP], draws["sigma"])


CASES = {
    "Poisson GLM": PoissonGlm("negative binomial, size 8", "dispersion"),
    "Logistic regression": Logistic("a missing square", "trend", draws=512),
    "Censored Weibull": CensoredWeibull("lognormal", "ad_lower"),
    "Two-component mixture": Mixture("t(2.5) components", "outliers"),
    "Varying intercept": VaryingIntercept("skewed errors", "outliers", draws=1024),
}
QUIET: dict[str, Any] = {"progressbar": False, "cores": 1}


def run_trial(name: str, wrong: bool, seed: int) -> list[float]:
    """p-values of: the calibrated test, the same with the aimed statistic, the ppp, and ArviZ."""
    warnings.simplefilter("ignore", UserWarning)
    case, rng = CASES[name], np.random.default_rng([seed, wrong])
    y = case.sample(rng, wrong)
    engine = (
        {"sampler": "importance", "sampler_kwargs": {"draws": case.draws}} if case.draws else {}
    )
    with pm.Model():
        case.observe(y)
        ordinary = pm_gof.posterior_predictive_pvalue(n_replicates=199, random_seed=rng, **QUIET)
        calibrated = pm_gof.calibrated_pvalue(
            idata=ordinary.idata,
            statistic=["ad", case.aimed],
            n_replicates=REPLICATES[wrong],
            random_seed=rng,
            **QUIET | engine,
        )
    posterior = ordinary.idata["posterior"]
    draws = {
        k: posterior[k].values[0].reshape(posterior.sizes["draw"], -1) for k in posterior.data_vars
    }
    predicted = case.predict(rng, draws)
    # The randomised rank of each value among its predictions, as ArviZ's plot_ppc_pit takes it.
    ranks = (predicted < y).sum(axis=0) + rng.random(y.size) * ((predicted == y).sum(axis=0) + 1)
    arviz = array_stats.uniformity_test(ranks / (len(predicted) + 1))[0]
    return [*calibrated.summary().pvalue, ordinary.pvalue, float(arviz), calibrated.n_failed]


def is_covered(family: str, seed: int) -> bool:
    """Whether the PIT curve of a sample from the model lies wholly within its band."""
    rng = np.random.default_rng([seed, 2])
    with pm.Model() as model:
        if family == "Gamma":
            model = pm_gof.gamma_model(rng.gamma(2, size=24))
        else:
            CASES[family].observe(CASES[family].sample(rng, False))
    result = pm_gof.calibrated_pvalue(model, n_replicates=250, random_seed=rng, **QUIET)
    _, observed, lower, upper = result.dataset["pit_curves"].values[0]
    return bool(((lower <= observed) & (observed <= upper)).all())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "--samples", type=int, default=100, help="null samples; an eighth as many misfits"
    )
    parser.add_argument("--cases", nargs="*", choices=CASES, default=list(CASES))
    parser.add_argument(
        "--bands", nargs="*", choices=["Gamma", *CASES], default=["Gamma", "Poisson GLM"]
    )
    parser.add_argument("--workers", type=int, help="processes; one for each core by default")
    arguments = parser.parse_args()
    count = arguments.samples
    tests = ["Calibrated AD", "Aimed statistic", "Ordinary ppp", "ArviZ PIT"]
    print_header("Rejection rates at 5%", ["Model", "Data", *tests, "Failed refits"])
    with ProcessPoolExecutor(arguments.workers) as pool:
        for name in arguments.cases:
            for wrong, n in ((False, count), (True, count // 8)):
                p = np.array(
                    list(pool.map(run_trial, [name] * n, [wrong] * n, range(n), chunksize=5))
                )
                cells = [format_proportion(column <= 0.05) for column in p.T[:4]]
                cells[1] += f" `{CASES[name].aimed}`"
                data = CASES[name].misfit if wrong else "the model"
                print_row(name, data, *cells, f"{p[:, 4].sum():.0f}")
        for family in arguments.bands:
            covered = np.array(
                list(pool.map(is_covered, [family] * count, range(count), chunksize=5))
            )
            print(f"\nCoverage of the band, {family}: {format_proportion(covered)}", flush=True)


if __name__ == "__main__":
    main()
