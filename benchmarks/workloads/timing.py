"""How long a default call takes, beside the model's own fit and beside a loop over nutpie."""

import json
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import nutpie
import pymc as pm
from markdown_tables import print_header, print_row

import pymc_gof as pm_gof
from pymc_gof.calibration.workers import WorkerPool
from workloads import models

CALLS = "calibrated_pvalue", "check_model"


def fit_model(model: Any) -> Any:
    """The default fit with four chains, by PyMC or by Bambi."""
    options = {"chains": 4, "random_seed": 1, "progressbar": False}
    return (
        pm.sample(model=model, **options) if isinstance(model, pm.Model) else model.fit(**options)
    )


def time_call(function: str, name: str, model: Any, idata: Any) -> dict[str, Any]:
    """The seconds of a default call and of its start-up, and what it found."""
    began, begin = {}, WorkerPool.begin_phase

    def note_the_time(workers: WorkerPool, phase: str, count: int = 0) -> None:
        began[phase] = time.perf_counter()
        begin(workers, phase, count)

    options = {"stop_level": 0.05} if name in models.HARD else {}
    start = time.perf_counter()
    with mock.patch.object(WorkerPool, "begin_phase", note_the_time):
        test = getattr(pm_gof, function)
        result = test(model, idata, random_seed=1, progressbar=False, **options)
    return {
        "call": time.perf_counter() - start,
        "start": began["Refitting replicates"] - start,
        "engine": result.dataset.attrs["engine"],
        "replicates": result.n_replicates,
        "failed": result.n_failed,
        "pvalue": result.pvalue,
        "memory": int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 2**20,
    }


def run_in_forked_process(function: Callable[..., Any], *arguments: Any) -> Any:
    """Run in a copy of this process, so that no call gains from another's work."""
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)
    child = context.Process(target=lambda: sender.send(function(*arguments)))
    child.start()
    sender.close()
    result = receiver.recv()
    child.join()
    return result


def time_fit_and_test(name: str) -> dict[str, Any]:
    """Time a fit, both calls after it, and a second fit. This must be its process's first work."""
    warnings.simplefilter("ignore")
    model, start = (models.ALL | models.ON_REQUEST)[name](), time.perf_counter()
    idata = fit_model(model)
    found: dict[str, Any] = {"first": time.perf_counter() - start}
    found |= {each: run_in_forked_process(time_call, each, name, model, idata) for each in CALLS}
    start = time.perf_counter()
    fit_model(model)
    return found | {"second": time.perf_counter() - start}


def _run_with_empty_cache(name: str) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as cache:
        done = subprocess.run(
            [sys.executable, "-m", "workloads.timing", name],
            env=os.environ | {"PYTENSOR_FLAGS": f"base_compiledir={cache}"},
            cwd=Path(__file__).parent.parent,
            capture_output=True,
            text=True,
        )
    if done.returncode:
        sys.exit(f"{name} gave an error:\n{done.stderr}")
    return json.loads(done.stdout.splitlines()[-1])


def compare_with_fits(names: list[str]) -> None:
    columns = ["Model", "First fit", "Second fit", "Start-up", *CALLS, "Engine"]
    print_header(
        "Each default call in first fits, and in second fits",
        [*columns, "The check's p", "Failed refits", "Memory"],
    )
    ratios = []
    for name in names:
        found = _run_with_empty_cache(name)
        fits, (test, check) = (found["first"], found["second"]), (found[each] for each in CALLS)
        ratios.append(np.divide([test["start"], test["call"], check["call"]], fits[0]))
        print_row(
            f"`{name}`",
            *(f"{seconds:.1f} s" for seconds in fits),
            f"{ratios[-1][0]:.2f}",
            *(f"{c['call'] / fits[0]:.2f}; {c['call'] / fits[1]:.1f}" for c in (test, check)),
            test["engine"],
            f"{check['pvalue']:.3f}",
            test["failed"] + check["failed"],
            f"{max(test['memory'], check['memory']):.1f} GB",
        )
    for label, summary in (("Median", np.median), ("Worst", np.max)):
        print_row(label, "", "", *(f"{ratio:.2f}" for ratio in summary(ratios, axis=0)))


def time_growth(row_counts: list[int]) -> None:
    columns = ["Rows", "Time", "Start-up", "Replicates", "Memory"]
    print_header("check_model on a regression with five parameters", columns)
    for n in row_counts:
        found = run_in_forked_process(
            lambda n: time_call("check_model", "", models.build_regression(n), None), n
        )
        seconds = (f"{found[part]:.1f} s" for part in ("call", "start"))
        print_row(f"{n:,}", *seconds, found["replicates"], f"{found['memory']:.1f} GB")


def compare_with_nutpie(names: list[str]) -> None:
    print_header("Per replicate, warm", ["Model", "Ours", "Precompiled nutpie", "Ratio"])
    for name in names:
        model = models.ALL[name]()
        options: dict[str, Any] = {"random_seed": 1, "progressbar": False}
        idata = pm_gof.calibrated_pvalue(model, n_replicates=1, **options).idata
        compiled = nutpie.compile_pymc_model(
            model if isinstance(model, pm.Model) else model.backend.model
        )
        settings = {"draws": 1000, "tune": 300, "chains": 1, "progress_bar": False}
        reference = []
        for seed in range(21):
            start = time.perf_counter()
            nutpie.sample(compiled, seed=seed, return_raw_trace=True, **settings)
            reference.append(time.perf_counter() - start)
        start = time.perf_counter()
        count = pm_gof.calibrated_pvalue(model, idata, **options).n_replicates
        actual, peer = (time.perf_counter() - start) / count, np.median(reference)
        print_row(name, f"{1e3 * actual:.1f} ms", f"{1e3 * peer:.0f} ms", f"{peer / actual:.0f}")


if __name__ == "__main__":
    print(json.dumps(time_fit_and_test(*sys.argv[1:])))
