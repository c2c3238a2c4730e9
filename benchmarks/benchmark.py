"""Time pymc-gof beside its peers, with the accuracy reached beside each time.

    python benchmarks/benchmark.py                    # everything
    python benchmarks/benchmark.py --parts refits     # the main table alone

Run it on an otherwise idle Linux machine. Tables are printed as Markdown.
"""

import argparse
import contextlib
import functools
import gc
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any
from unittest import mock

import benchmark_models as models
import numpy as np
import nutpie
import pandas as pd
import pymc as pm
from markdown_tables import print_header, print_row
from scipy import stats

import pymc_gof as pm_gof

HERE = Path(__file__).parent


def measure_seconds(work: Callable[[], Any], repeats: int = 5) -> float:
    """The median time, after one run to warm up."""
    times = []
    for _ in range(repeats + 1):
        gc.collect()
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return float(np.median(times[1:]))


def run_test(model: pm.Model, idata: Any = None, **options: Any) -> pm_gof.GofResult:
    return pm_gof.calibrated_pvalue(model, idata, random_seed=1, progressbar=False, **options)


def run_scipy_test(family: Any, y: np.ndarray, count: int) -> Any:
    return stats.goodness_of_fit(family, y, known_params={"loc": 0}, n_mc_samples=count, rng=1)


def compare_with_long_nuts(
    case: models.Case, compiled: Any, result: pm_gof.GofResult, count: int
) -> str:
    """Refit replicates both ways, and compare their statistics as shares of the null's spread."""
    rng, posterior, gaps = np.random.default_rng(1), result.idata["posterior"], []
    seen: list[np.ndarray] = []

    def record(y: np.ndarray, axis: int) -> np.ndarray:
        seen.extend(y)
        return y.sum(axis)

    # A second statistic of the same call reveals each replicate, and changes no refit.
    both = run_test(case.model(case.y), result.idata, statistic=["ad", record], n_replicates=count)
    by_sum = {round(y.sum(), 6): y for y in seen}
    for actual, total in both.null_distribution:
        y = by_sum[round(total, 6)]
        trace = nutpie.sample(
            compiled.with_data(data=y),
            draws=4000,
            tune=1000,
            chains=2,
            seed=int(rng.integers(2**31)),
            progress_bar=False,
        )
        draws = {name: trace["posterior"][name].values for name in posterior.data_vars}
        gaps.append(actual - case.anderson_darling(y, draws).mean())
    gaps = np.array(gaps) / np.nanstd(result.null_distribution)
    return f"bias {gaps.mean():+.1%} ± {stats.sem(gaps):.1%}, noise {gaps.std():.0%}"


def time_refits(arguments: argparse.Namespace) -> None:
    print_header(
        "Per replicate, warm", ["Work", "Ours", "Peer", "Peer's time", "Ratio", "Against long NUTS"]
    )

    def report(name: str, actual: float, peer: str, reference: float, accuracy: str) -> None:
        print_row(
            name,
            f"{1e3 * actual:.3g} ms",
            peer,
            f"{1e3 * reference:.3g} ms",
            f"{reference / actual:,.1f}",
            accuracy,
        )

    for name in arguments.cases:
        case = models.CASES[name]
        model = case.model(case.y)
        result = run_test(model)
        actual = (
            measure_seconds(
                lambda m=model, r=result: run_test(m, r.idata), 3 if case.y.size == 8 else 7
            )
            / 2000
        )
        compiled = nutpie.compile_pymc_model(case.model(case.y))
        accuracy = compare_with_long_nuts(case, compiled, result, arguments.checks)
        if case.scipy:
            count = 2000 if case.scipy is stats.gamma else 100
            reference = (
                measure_seconds(lambda c=case, n=count: run_scipy_test(c.scipy, c.y, n)) / count
            )
            report(name, actual, "SciPy", reference, accuracy)
        else:
            options = {"draws": 1000, "tune": 300, "chains": 1, "progress_bar": False}
            reference = measure_seconds(
                lambda c=compiled, y=case.y, o=options: nutpie.sample(
                    c.with_data(data=y), return_raw_trace=True, **o
                ),
                30,
            )
            report(name, actual, "nutpie", reference, accuracy)
        if case.scipy is stats.gamma:
            by_ml = (
                measure_seconds(lambda m=model, r=result: run_test(m, r.idata, estimate="mle"), 15)
                / 2000
            )
            gap = (
                run_test(model, estimate="mle").statistic
                - run_scipy_test(stats.gamma, case.y, 1).statistic
            )
            report(
                'Gamma, `estimate="mle"`',
                by_ml,
                "SciPy",
                reference,
                f"SciPy's statistic {gap:+.0e}",
            )
            report(name, actual, "`pm.sample` loop", time_sample_loop(case), "as above")


def time_sample_loop(case: models.Case) -> float:
    def refit() -> None:
        pm.set_data({"data": case.y})
        pm.sample(progressbar=False, random_seed=1, compute_convergence_checks=False)

    with case.model(case.y):
        return measure_seconds(refit, 3)


def run_child_process(code: str, cache: str | None = None) -> list[float]:
    """Run `code` in a new process, and return the numbers on the last line that it prints."""
    # getrusage would report this process's peak, which a child inherits.
    setup = (
        "import time, numpy as np, pymc as pm, pymc_gof as g, benchmark_models as b\n"
        "status = lambda: open('/proc/self/status').read()\n"
        "peak = lambda: int(status().split('VmHWM:')[1].split()[0]) / 1024\n"
    )
    environment = os.environ | ({"PYTENSOR_FLAGS": f"base_compiledir={cache}"} if cache else {})
    done = subprocess.run(
        [sys.executable, "-c", setup + code],
        env=environment,
        cwd=HERE,
        capture_output=True,
        check=True,
    )
    return list(map(float, done.stdout.splitlines()[-1].split()))


def time_first_call(_: argparse.Namespace) -> None:
    print_header(
        "First call in a new process, hand-written Gamma",
        ["Disk cache", "Ours", "`pm.sample`", "Ratio"],
    )
    timed = (
        "c = b.CASES['Gamma, n = 24']; m = c.model(c.y); t = time.perf_counter()\n"
        "{}(model=m, progressbar=False); print(time.perf_counter() - t)"
    )
    with tempfile.TemporaryDirectory() as first, tempfile.TemporaryDirectory() as second:
        for state in ("empty", "warm"):
            [actual] = run_child_process(timed.format("g.calibrated_pvalue"), first)
            [reference] = run_child_process(timed.format("pm.sample"), second)
            print_row(state, f"{actual:.2f} s", f"{reference:.2f} s", f"{actual / reference:.2f}")


def time_scaling(_: argparse.Namespace) -> None:
    columns = ["Model", "n from 24 to 240", "to 2,400", "10 × replicates", "Memory, n = 10,000"]
    print_header("Growth of the time, and peak memory above the import", columns)
    for name, shape, count in (
        ("Gamma, n = 24", 4, 2000),
        ("GPD, n = 24", 1, 2000),
        ("Weibull, n = 24", 4, 100),
    ):
        times = []
        for n, k in ((24, count), (240, count), (2400, count), (24, 10 * count)):
            model = models.CASES[name].model(np.random.default_rng(0).gamma(shape, size=n))
            times.append(
                measure_seconds(
                    lambda m=model, k=k: run_test(m, n_replicates=k), 1 if n > 240 else 3
                )
            )
        [growth] = run_child_process(
            f"before, y = peak(), np.random.default_rng(0).gamma({shape}, size=10_000)\n"
            f"g.calibrated_pvalue(b.CASES[{name!r}].model(y), n_replicates={count})\n"
            "print(peak() - before)"
        )
        ratios = [f"{times[i] / times[j]:.1f} ×" for i, j in ((1, 0), (2, 1), (3, 0))]
        print_row(f"{name.split(',')[0]}, {count:,} replicates", *ratios, f"{growth:.0f} MB")


def time_many_models(_: argparse.Namespace) -> None:
    print_header(
        "Peak memory over fresh models, each with its own prior", ["100 calls", "300", "500"]
    )
    peaks = run_child_process(
        "for k in range(500):\n"
        "    with pm.Model():\n"
        "        pm.Normal('y', pm.Normal('mu', 0, 2 + k / 7), 1, observed=[0.1, -0.4, 1.2])\n"
        "        g.calibrated_pvalue(n_replicates=50, progressbar=False)\n"
        "    if k % 200 == 99:\n"
        "        print(peak(), end=' ')"
    )
    print_row(*(f"{peak:.0f} MB" for peak in peaks))


def time_scan(_: argparse.Namespace) -> None:
    print_header("20 thresholds on the Danish losses, 2,000 replicates", ["Ours", "SciPy", "Ratio"])
    losses, cuts = (
        pd.read_csv(HERE.parent / "examples/data/danish.csv").loss.values,
        np.arange(1.0, 21),
    )
    actual = measure_seconds(lambda: pm_gof.threshold_scan(losses, cuts, progressbar=False), 1)
    # SciPy fits its replicates one by one, so 50 of them are timed and scaled up.
    reference = measure_seconds(
        lambda: [run_scipy_test(stats.genpareto, losses[losses > u] - u, 49) for u in cuts], 1
    )
    print_row(f"{actual:.1f} s", f"{40 * reference:.0f} s", f"{40 * reference / actual:.0f}")


@contextlib.contextmanager
def start_dask_workers(count: int) -> Iterator[Any]:
    from distributed import Client, LocalCluster

    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=count, **options) as cluster, Client(cluster) as client:
        yield client


def time_workers(_: argparse.Namespace) -> None:
    print_header("600 NUTS refits of the eight schools", ["Workers", "One", "Two", "Speed-up"])
    case = models.CASES["Eight schools"]
    model = case.model(case.y)
    nuts = functools.partial(run_test, model, run_test(model, n_replicates=1).idata, sampler="nuts")

    def timed(**options: Any) -> float:
        nuts(n_replicates=20, **options)
        start = time.perf_counter()
        nuts(n_replicates=600, **options)
        return time.perf_counter() - start

    def on(pool: Any) -> float:
        with pool as executor:
            return timed(executor=executor)

    spawn = multiprocessing.get_context("spawn")
    for name, time_of in {
        "Threads": lambda count: timed(cores=count),
        "Processes": lambda count: on(ProcessPoolExecutor(count, spawn)),
        "Dask": lambda count: on(start_dask_workers(count)),
    }.items():
        one, two = time_of(1), time_of(2)
        print_row(name, f"{one:.1f} s", f"{two:.1f} s", f"{one / two:.2f}")


def time_task_overhead(_: argparse.Namespace) -> None:
    print_header(
        "1,000 Dask tasks, one worker", ["Overhead per task", "Of which client and scheduler"]
    )
    # A block of 256 unrefitted replicates is next to no work, and here each is a task of its own.
    options = {"statistic": lambda y, axis: y.max(axis), "n_replicates": 256 * 1000}
    quick = functools.partial(run_test, pm_gof.gamma_model(models.GAMMA), **options)
    local = measure_seconds(lambda: quick(cores=1), 1)
    with (
        start_dask_workers(1) as client,
        mock.patch("pymc_gof.calibration.workers._MAX_CALLS_PER_TASK", 1),
    ):
        quick(executor=client)
        wall, own = time.perf_counter(), time.process_time()
        quick(executor=client)
        wall, own = time.perf_counter() - wall, time.process_time() - own
    print_row(f"{wall - local:.1f} ms", f"{own:.1f} ms")


def main() -> None:
    every = (
        time_refits,
        time_first_call,
        time_scaling,
        time_many_models,
        time_scan,
        time_workers,
        time_task_overhead,
    )
    parts = {f.__name__.removeprefix("time_"): f for f in every}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--checks", type=int, default=100, help="replicates refitted by long NUTS")
    parser.add_argument("--cases", nargs="+", choices=models.CASES, default=list(models.CASES))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    for name in arguments.parts:
        parts[name](arguments)


if __name__ == "__main__":
    main()
