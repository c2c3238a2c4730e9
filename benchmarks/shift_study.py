"""Compare the predicted shifts of each verified kind of finding with an exact refit.

python benchmarks/shift_study.py --samples 20

The refits are maximum likelihood fits in NumPy, which the wide priors make equal to posterior means
to within a small fraction of a posterior SD. consequence_study.py has further missing terms.
"""

import argparse
import re
import warnings

import numpy as np
import pymc as pm
from markdown_tables import print_header, print_row
from scipy import linalg, optimize, signal, special

import pymc_gof as pm_gof

ROW_COUNT = 200
ALL_FAMILIES = ["Normal", "Poisson", "Bernoulli", "Binomial"]
FAMILIES = dict.fromkeys(["factor", "square", "logarithm", "slopes", "cells"], ALL_FAMILIES) | {
    "outliers": ["Normal", "Poisson", "Binomial"],
    "ar1": ["Normal"],
    "ar2": ["Normal"],
}
# A sample counts if its first remedy matches this pattern.
REMEDIES = {
    "factor": "level of group",
    "square": "square",
    "logarithm": "logarithm of x",
    "slopes": "(arm.*x|x.*arm)",
    "cells": "(arm.*group|group.*arm)",
    "outliers": "[Cc]heck th",
    "ar1": "autoregressive errors[,;]",
    "ar2": "autoregressive errors with lag 2",
}
AR_COEFFICIENTS = {"ar1": [0.8], "ar2": [1.0, -0.4]}
TRIAL_COUNTS = {"Bernoulli": 1, "Binomial": 30}


def fit_regression(family: str, design: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return the first two coefficients, and a normal's scale."""
    if family == "Normal":
        coefficients, squares = np.linalg.lstsq(design, y)[:2]
        return np.append(coefficients[:2], np.sqrt(squares / (len(y) - design.shape[1] - 2)))

    def compute_loss(coefficients: np.ndarray) -> float:
        eta = design @ coefficients
        cumulant = (
            np.exp(eta) if family == "Poisson" else TRIAL_COUNTS[family] * np.logaddexp(0, eta)
        )
        return np.sum(cumulant - y * eta)

    return optimize.minimize(compute_loss, np.zeros(design.shape[1])).x[:2]


def fit_ar_errors(design: np.ndarray, y: np.ndarray, order: int) -> np.ndarray:
    """Return the two coefficients under stationary AR errors, and NaN for the scale."""

    def fit_whitened(rho: np.ndarray) -> tuple[np.ndarray, float]:
        weights = signal.lfilter([1], [1, *-rho], signal.unit_impulse(5 * len(y)))
        covariances = np.correlate(weights, weights, "full")[len(weights) - 1 :][: len(y)]
        factor = linalg.cholesky(linalg.toeplitz(covariances), lower=True)
        columns = linalg.solve_triangular(factor, np.column_stack([design, y]), lower=True)
        coefficients, [squares] = np.linalg.lstsq(columns[:, :-1], columns[:, -1])[:2]
        return coefficients, len(y) * np.log(squares) + 2 * np.log(factor.diagonal()).sum()

    start = np.full(order, 0.3)
    rho = optimize.minimize(lambda rho: fit_whitened(rho)[1], start, method="Nelder-Mead").x
    return np.append(fit_whitened(rho)[0], np.nan)


def build_missing_terms(
    fault: str, x: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
    """Return the columns that the remedy adds, their coefficients, and the covariates to pass."""
    group = np.digitize(x + rng.normal(size=ROW_COUNT), [0.5, 1.7])
    dummies, arm = 1.0 * (group[:, None] == [1, 2]), rng.integers(3, size=ROW_COUNT)
    arm_dummies = 1.0 * (arm[:, None] == [1, 2])
    labels = {"group": np.array(list("abc"))[group], "arm": np.array(list("abc"))[arm]}
    match fault:
        case "factor":
            return dummies, np.array([1, -0.4]), {"group": labels["group"]}
        case "square":
            return x[:, None] ** 2, np.array([-0.3]), {}
        case "logarithm":
            return np.log(x)[:, None], np.array([0.9]), {}
        case "slopes":
            columns = np.hstack([arm_dummies, x[:, None] * arm_dummies])
            return columns, np.array([-1, 1, 1, -1]), {"arm": labels["arm"]}
        case "cells":
            products = (dummies[:, :, None] * arm_dummies[:, None]).reshape(ROW_COUNT, -1)
            coefficients = np.array([-1, 0, -1, 0, 2, 1, 1, -1])
            return np.hstack([dummies, arm_dummies, products]), coefficients, labels
    return np.empty((ROW_COUNT, 0)), np.empty(0), {}


def compare_shifts(fault: str, family: str, seed: int) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the predicted and the real shifts; None unless the fault is the first finding."""
    rng = np.random.default_rng(seed)
    x = rng.exponential(1, ROW_COUNT) if fault == "logarithm" else rng.normal(1, 1, ROW_COUNT)
    noise, design = rng.normal(size=ROW_COUNT), np.column_stack([np.ones(ROW_COUNT), x])
    added, coefficients, covariates = build_missing_terms(fault, x, rng)
    strength = {"Bernoulli": 2, "Poisson": 0.5}.get(family, 1)
    eta = 0.2 + 0.3 * x + strength * added @ coefficients
    if family == "Normal":
        y = eta + signal.lfilter([1], [1, *np.negative(AR_COEFFICIENTS.get(fault, []))], noise)
    elif family == "Poisson":
        y = rng.poisson(np.exp(1 + eta))
    else:
        y = rng.binomial(TRIAL_COUNTS[family], special.expit(eta))
    outlier_index = np.argsort(x)[-10]
    if fault == "outliers":
        y[outlier_index] = {"Normal": 10, "Poisson": 40, "Binomial": 2}[family]

    report = pm_gof.check_model(
        build_model(family, x, y),
        covariates=covariates,
        n_replicates=39,
        random_seed=seed,
        progressbar=False,
        cores=1,
    )
    first = report.summary().iloc[0]
    if not first.finding or not re.search(REMEDIES[fault], first.remedy.split(". Or")[0]):
        return None
    if fault in AR_COEFFICIENTS:
        refitted = fit_ar_errors(design, y, len(AR_COEFFICIENTS[fault]))
    elif fault == "outliers":
        is_kept = np.arange(ROW_COUNT) != outlier_index
        refitted = fit_regression(family, design[is_kept], y[is_kept])
    else:
        refitted = fit_regression(family, np.hstack([design, added]), y)
    table = report.consequences()
    real_shifts = (refitted - fit_regression(family, design, y)) / table.sd.to_numpy()
    return table["shift"].to_numpy(), real_shifts


def build_model(family: str, x: np.ndarray, y: np.ndarray) -> pm.Model:
    with pm.Model() as model:
        predictor = pm.Normal("a", 0, 20) + pm.Normal("b", 0, 20) * pm.Data("x", x)
        if family == "Normal":
            pm.Normal("y", predictor, pm.HalfNormal("sigma", 20), observed=y)
        elif family == "Poisson":
            pm.Poisson("y", pm.math.exp(predictor), observed=y)
        elif family == "Bernoulli":
            pm.Bernoulli("y", logit_p=predictor, observed=y)
        else:
            pm.Binomial("y", TRIAL_COUNTS[family], logit_p=predictor, observed=y)
    return model


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--samples", type=int, default=20)
    parser.add_argument("faults", nargs="*", choices=FAMILIES)
    arguments = parser.parse_args()
    sample_count = arguments.samples
    warnings.simplefilter("ignore")
    columns = [
        "Fault",
        "Family",
        "Samples",
        "Shifts",
        "Within a quarter, or 0.3 SD",
        "Largest real",
    ]
    print_header("Shifts, in the samples that name the fault first", columns)
    for fault in arguments.faults or FAMILIES:
        for family in FAMILIES[fault]:
            pairs = list(
                filter(None, (compare_shifts(fault, family, k) for k in range(sample_count)))
            )
            predicted, real = np.hstack([np.empty((2, 0)), *pairs])
            predicted, real = predicted[np.isfinite(predicted)], real[np.isfinite(predicted)]
            is_close = np.abs(predicted - real) <= np.maximum(0.25 * np.abs(real), 0.3)
            print_row(
                fault,
                family,
                len(pairs),
                len(real),
                is_close.sum(),
                f"{np.abs(real).max(initial=0):.1f}",
            )


if __name__ == "__main__":
    main()
