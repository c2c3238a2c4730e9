"""Measure two safeguards: the p-value that combines many tests, and the audit.

python benchmarks/safeguards.py combined    # its size, for 1 to 2,000 tests
python benchmarks/safeguards.py audit       # its false alarms on sound models, and its time
"""

import argparse
import time
import warnings
from collections.abc import Callable
from typing import Any

import benchmark_models
import calibration
import numpy as np
import pymc as pm
from markdown_tables import format_rejection_rate, print_header, print_row
from workloads import models

import pymc_gof as pm_gof
from pymc_gof.backend import cache
from pymc_gof.calibration.stopping import BesagCliffordRule
from pymc_gof.inference.posterior import fit_posterior, pool_chains
from pymc_gof.inference.problem import Problem
from pymc_gof.model.audit import audit_model
from pymc_gof.model.reading import read_model
from pymc_gof.options import Options
from pymc_gof.statistics.pvalues import compute_combined_pvalue

LEVEL = 0.05
# A cell of the table ranks about this many statistics, for each of the study's samples.
STATISTICS_PER_SAMPLE = 2e5


def compute_full_and_stopped_pvalues(
    n_tests: int, n_replicates: int, rng: np.random.Generator
) -> list[float]:
    """The p-values of one sample whose statistics are skewed, and related to each other."""
    shared = rng.standard_exponential((n_replicates + 1, 1))
    pool = rng.standard_exponential((n_replicates + 1, n_tests)) + shared / 4
    observed, null, tails = pool[0], pool[1:], ["upper"] * n_tests
    whole = compute_combined_pvalue(observed, null, tails)
    rule = BesagCliffordRule(Options(n_replicates=n_replicates, stop_level=LEVEL), tails)
    if (stop := rule.find_stop(observed, null)) is None:
        return [whole, whole]
    return [
        whole,
        stop.pvalue or compute_combined_pvalue(observed, null[: stop.replicate_count], tails),
    ]


def study_combined_pvalue(samples: int) -> None:
    """The simulated cells have from half to ten times as many samples, as their time allows."""
    rng = np.random.default_rng(1)
    print_header("On simulated statistics", ["Tests", "Replicates", "Size", "With `stop_level`"])
    for n_tests in (1, 20, 200, 2000):
        for count in (200, 2000):
            n_samples = int(samples * np.clip(STATISTICS_PER_SAMPLE / (n_tests * count), 0.5, 10))
            pvalues = np.array(
                [compute_full_and_stopped_pvalues(n_tests, count, rng) for _ in range(n_samples)]
            )
            print_row(n_tests, count, *map(format_rejection_rate, pvalues.T))

    print_header("On a refitted Gamma", ["Tests", "Replicates", "Size", "With `stop_level`"])
    for n_tests in (1, 20):
        size = max(24, 3 * n_tests)
        study = pm_gof.rejection_study(
            pm_gof.gamma_model(np.arange(1.0, size + 1)),
            params={"alpha": 4, "beta": 8},
            test={"whole": {}, "stopped": {"stop_level": LEVEL}},
            by=np.arange(size) % n_tests,
            n_samples=samples,
            n_replicates=200,
            random_seed=1,
            progressbar=False,
        )
        print_row(n_tests, 200, *map(format_rejection_rate, study.pvalues.values))


def build_with_mdi_prior(observe: Callable[[np.ndarray], Any]) -> Callable[[Any], pm.Model]:
    def build(rng: np.random.Generator) -> pm.Model:
        with pm.Model() as model:
            pm_gof.mdi_prior(observe(rng.gamma(rng.uniform(0.5, 5), size=rng.choice([6, 12, 60]))))
        return model

    return build


def build_case_model(case: calibration.Case) -> Callable[[Any], pm.Model]:
    def build(rng: np.random.Generator) -> pm.Model:
        with pm.Model() as model:
            case.observe(case.sample(rng, wrong=False))
        return model

    return build


def list_sound_models() -> dict[str, Callable[[Any], pm.Model]]:
    families: dict[str, Callable[[np.ndarray], Any]] = {
        "Gamma": lambda y: pm.Gamma("y", pm.HalfFlat("a"), pm.HalfFlat("b"), observed=y),
        "GPD": lambda y: pm_gof.GeneralizedPareto(
            "y", sigma=pm.HalfFlat("s"), xi=pm.Flat("k"), observed=y
        ),
        "normal": lambda y: pm.Normal("y", pm.Flat("m"), pm.HalfFlat("s"), observed=y),
        "logistic": lambda y: pm.Logistic("y", pm.Flat("m"), pm.HalfFlat("s"), observed=y),
        "exponential": lambda y: pm.Exponential("y", pm.HalfFlat("rate"), observed=y),
    }
    cars = benchmark_models.CASES["Cars regression"]
    cases = [kind("", "") for kind in calibration.Case.__subclasses__()]
    return (
        {f"{name}, MDI prior": build_with_mdi_prior(observe) for name, observe in families.items()}
        | {type(case).__name__: build_case_model(case) for case in cases}
        | {"cars, Potential prior": lambda _: cars.model(cars.y)}
        | {name: lambda _, name=name: models.ALL[name]() for name in ("imputation", "occupancy")}
    )


def study_audits(samples: int) -> None:
    """Each sample is audited with 10 seeds. The time is that of a sample's first audit."""
    print_header("The audit", ["Model", "Runs", "Alarms", "Time"])
    for name, build in list_sound_models().items():
        alarms, times = [], []
        for sample in range(samples):
            rng = np.random.default_rng(sample)
            cache.STRUCTURE_CACHE = cache.BuildCache(1)
            compiled = read_model(build(rng))
            draws = pool_chains(
                fit_posterior(Problem.from_model(compiled, Options(), 1), rng).chains
            )
            for _ in range(10):
                compiled.structure._cache.pop("audit", None)  # or the outcome would be remembered
                start = time.perf_counter()
                try:
                    found = audit_model(compiled, draws, range(len(compiled.observed)), rng)
                    alarms.append(bool(found))
                except pm_gof.Refusal:
                    alarms.append(True)
                times.append(time.perf_counter() - start)
        print_row(name, len(alarms), sum(alarms), f"{np.median(times[::10]):.2f} s")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("part", choices=["combined", "audit"])
    parser.add_argument("--samples", type=int, help="by default 1,000, or 8 for the audit")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    with np.errstate(all="ignore"):
        if arguments.part == "combined":
            study_combined_pvalue(arguments.samples or 1000)
        else:
            study_audits(arguments.samples or 8)


if __name__ == "__main__":
    main()
