"""Whether the quick refits give the p-value of long ones."""

from dataclasses import replace
from typing import Any
from unittest import mock

import numpy as np
from markdown_tables import print_header, print_row

import pymc_gof as pm_gof
from pymc_gof.calibration import public
from pymc_gof.calibration.checkpoint import concatenate_results, is_successful
from pymc_gof.calibration.method import CalibrationRun
from pymc_gof.calibration.workers import WorkerPool
from pymc_gof.inference.base import Adaptation, Batch
from pymc_gof.inference.library_samplers import NutsEngine
from pymc_gof.statistics.pit import ScoreHistogram
from workloads import models

# The replicate that plays the part of the data has about this p-value.
PVALUE = 0.1
# It is refitted this often by the default engine, as data are, and this often by NUTS.
REPEATS, REPEATS_BY_NUTS = 128, 8


def capture_default_run(model: Any) -> tuple[CalibrationRun, np.ndarray]:
    """The refitter that a default call settles on, and the posterior draws."""
    with mock.patch.object(
        public, "build_pvalue_dataset", wraps=public.build_pvalue_dataset
    ) as record:
        pm_gof.calibrated_pvalue(model, n_replicates=16, random_seed=1, progressbar=False)
    _, design, run, *_ = record.call_args.args
    return run, design.draws


def compute_statistics(refit: Any, batch: Batch) -> np.ndarray:
    with WorkerPool(None, None) as workers:
        parts = (batch[first : first + 4] for first in range(0, len(batch), 4))
        records = concatenate_results(workers.map(refit, parts)).records
    return np.where(is_successful(records), records["value"][:, 0], np.nan)


def compare_with_nuts(name: str, count: int) -> None:
    """Refit the same replicates both ways. NUTS adapts itself, and takes no shortcut."""
    run, draws = capture_default_run(models.ALL[name]())
    quick, model, rng = run.refitter, run.refitter.model, np.random.default_rng(2)
    nuts = NutsEngine(model, Adaptation.from_draws(model, draws), n_chains=2, length=1000, tune=300)
    slow = replace(quick, engines=[nuts])

    def both_ways(for_quick: Batch, for_nuts: Batch) -> tuple[np.ndarray, np.ndarray]:
        with mock.patch.object(ScoreHistogram, "from_scores", return_value=None):
            by_nuts = compute_statistics(lambda part: slow.refit_and_measure(0, part), for_nuts)
        return compute_statistics(quick.compute_mean_statistics, for_quick), by_nuts

    def repeated(place: int, times: int) -> Batch:
        return replace(batch[np.full(times, place)], seeds=rng.integers(2**62, size=times))

    batch = Batch(
        model.simulate_datasets(draws[:count], rng), draws[:count], rng.integers(2**62, size=count)
    )
    actual, reference = both_ways(batch, batch)
    actual -= quick.plan.compute_shrinkage(actual[:, None])[:, 0]
    chosen = int(np.nanargmin(np.abs(reference - np.nanquantile(reference, 1 - PVALUE))))
    observed = both_ways(repeated(chosen, REPEATS), repeated(chosen, REPEATS_BY_NUTS))
    shared = ~np.isnan(actual + reference) & (np.arange(count) != chosen)
    actual, reference = actual[shared], reference[shared]
    p, by_nuts = (
        np.mean(null > np.nanmean(s)) for null, s in zip((actual, reference), observed, strict=True)
    )
    gaps = (actual - reference) / reference.std()
    print_row(
        name,
        f"{quick.engine.name}({quick.engine.size})"
        + ", one point" * (quick.plan.offset is not None),
        f"{p:.3f}",
        f"{by_nuts:.3f}",
        f"{np.sqrt(by_nuts * (1 - by_nuts) / shared.sum()):.3f}",
        f"{gaps.mean():+.1%} ({gaps.std() / np.sqrt(gaps.size):.1%})",
        f"{np.corrcoef(actual, reference)[0, 1]:.3f}",
        count - 1 - shared.sum(),
    )


def study_agreement(names: list[str], count: int) -> None:
    columns = ["Model", "Engine", "Our p", "By NUTS", "Its error", "Bias", "Correlation", "Failed"]
    print_header(f"On {count} shared replicates", columns)
    for name in names:
        with np.errstate(all="ignore"):
            compare_with_nuts(name, count)
