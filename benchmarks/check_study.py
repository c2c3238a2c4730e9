"""The size and power of `check_model`, beside its peers on the same samples.

python benchmarks/check_study.py peers                # every row of the manual's table
python benchmarks/check_study.py peers normal         # those of one kind of model
python benchmarks/check_study.py gamma                # the shape row, on the paper's alternatives
python benchmarks/check_study.py awkward              # the size on awkward true models
"""

import argparse
import warnings
from typing import Any

import numpy as np
from markdown_tables import format_rejection_rate, print_header, print_row
from scipy import stats
from workloads import awkward, faults, peers

import pymc_gof as pm_gof

SCENARIOS = {
    "normal": list(faults.FAULTS),
    "logistic": ["a missing square"],
    "poisson": ["overdispersion", "excess zeros"],
    "hierarchy": ["overdispersion", "skewed effects"],
}
# The model's own samples have this many replicates each: p is then at most 0.05 exactly when the
# data top them all. Samples with a fault are checked at the defaults.
REPLICATES_FOR_SIZE = 19
# ArviZ's test is slow, so it is made on only so many of them.
SAMPLES_FOR_LOO = 250
# A long study prints its rates so far after every so many samples.
SAMPLES_PER_ROW = 100


def run_trial(kind: str, fault: str, seed: int, quiet: dict[str, Any]) -> tuple[float, ...]:
    """The four p-values, and whether the first finding is the right one."""
    rng = np.random.default_rng([seed, len(fault)])
    y = faults.draw_sample(kind, fault, rng)
    options = {"n_replicates": REPLICATES_FOR_SIZE} if fault == "none" else {}
    model = faults.build_model(kind, y)
    report = pm_gof.check_model(model, None, faults.COVARIATES, random_seed=rng, **options, **quiet)
    first, posterior = report.summary().iloc[0], report.idata["posterior"].to_dataset()
    aspects = {"overdispersion": "dispersion", "excess zeros": "zeros", "skewed effects": "effects"}
    right = faults.FAULTS[fault].finding if fault in faults.FAULTS else (aspects.get(fault), "")
    return (
        report.pvalue,
        peers.run_loo_pit(kind, y, posterior, rng) if seed < SAMPLES_FOR_LOO else np.nan,
        peers.run_uniform_parametrization(kind, y, posterior, rng),
        faults.run_classical_test(kind, y),
        (first.aspect, first.against) == right,
    )


def compare_with_peers(kinds: list[str], n_null: int, n_faulty: int, quiet: dict[str, Any]) -> None:
    columns = ["Model", "Fault", "Samples", "check_model", "Named first", "LOO-PIT", "UPC"]
    print_header("Rejection rates at 5%", [*columns, "Classical"])
    for kind in kinds:
        for fault in ["none", *SCENARIOS[kind]]:
            if count := n_null if fault == "none" else n_faulty:
                *p, named = np.array(
                    [run_trial(kind, fault, seed, quiet) for seed in range(count)]
                ).T
                made = [each[~np.isnan(each)] for each in p]
                rates = [format_rejection_rate(each, 0.05) if each.size else "" for each in made]
                share = "" if fault == "none" else f"{named[p[0] <= 0.05].mean():.2f}"
                print_row(kind, fault, count, rates[0], share, *rates[1:])


def study_gamma_power(count: int, quiet: dict[str, Any]) -> None:
    print_header("Power at n = 24, with 199 replicates", ["Data", "The shape row", "ML bootstrap"])
    options = {"n_replicates": 199, **quiet}
    alternatives = {
        "F(4, 8)": stats.f(4, 8),
        "Weibull(40)": stats.weibull_min(40),
        "LogNormal(0, 0.4)": stats.lognorm(0.4),
    }
    for name, distribution in alternatives.items():
        actual, reference = np.empty((2, count))
        for seed in range(count):
            model = pm_gof.gamma_model(distribution.rvs(24, random_state=seed))
            report = pm_gof.check_model(model, stop_level=None, random_seed=seed, **options)
            actual[seed] = report.summary().set_index("aspect").pvalue["shape"]
            reference[seed] = pm_gof.parametric_bootstrap_pvalue(
                model, random_seed=seed, **options
            ).pvalue
        print_row(name, format_rejection_rate(actual, 0.05), format_rejection_rate(reference, 0.05))


def study_awkward_sizes(names: list[str], count: int, quiet: dict[str, Any]) -> None:
    print_header("Rejection rates on true models", ["Data", "Samples", "At 5%", "At 20%", "At 50%"])
    for name in names or awkward.DESIGNS:
        p = np.empty(count)
        for seed in range(count):
            rng = np.random.default_rng([seed, len(name)])
            options = {"n_replicates": REPLICATES_FOR_SIZE, "random_seed": rng, **quiet}
            p[seed] = pm_gof.check_model(awkward.DESIGNS[name](rng), **options).pvalue
            if (done := seed + 1) % SAMPLES_PER_ROW == 0 or done == count:
                print_row(
                    name,
                    done,
                    *(format_rejection_rate(p[:done], level) for level in (0.05, 0.2, 0.5)),
                )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("part", choices=["peers", "gamma", "awkward"])
    parser.add_argument(
        "kinds", nargs="*", help=f"of model, among {[*SCENARIOS, *awkward.DESIGNS]}"
    )
    parser.add_argument(
        "--samples", type=int, default=1000, help="of a model itself, or of a Gamma"
    )
    parser.add_argument("--faulty", type=int, default=100, help="samples with each fault")
    parser.add_argument("--cores", type=int)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    quiet = {"cores": arguments.cores, "progressbar": False}
    if arguments.part == "gamma":
        study_gamma_power(arguments.samples, quiet)
    elif arguments.part == "awkward":
        study_awkward_sizes(arguments.kinds, arguments.samples, quiet)
    else:
        compare_with_peers(
            arguments.kinds or list(SCENARIOS), arguments.samples, arguments.faulty, quiet
        )


if __name__ == "__main__":
    main()
