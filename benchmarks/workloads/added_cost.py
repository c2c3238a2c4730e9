"""The processor time of effect sizes and impact, relative to that of the rest of a check."""

import contextlib
import time
from collections.abc import Callable
from typing import Any
from unittest import mock

import numpy as np

import pymc_gof as pm_gof
from pymc_gof.diagnostics import procedure
from pymc_gof.diagnostics.impact import ImpactSummary
from pymc_gof.diagnostics.linear_model import LinearizedModel
from pymc_gof.diagnostics.registry import DIAGNOSTIC_TYPES
from workloads import known_consequences, known_sizes, planted

#: Each draws a data set, and returns its model with the further options of `check_model`.
MODELS = {
    "small": lambda rng: known_sizes.DESIGNS["normal-none"](200).sample(rng),
    "misfit": lambda rng: known_sizes.DESIGNS["normal-interaction"](200).sample(rng),
    "counts": lambda rng: known_sizes.DESIGNS["poisson-none"](2000).sample(rng),
    "wide": lambda rng: (planted.build_wide_regression(rng), {}),
    "hierarchy": known_consequences.WIDENINGS["hierarchy-slopes"].sample,
}
# The linear model is counted too, although a check with a finding needs it for the causes.
_STEPS = [
    (procedure, "_assess_impact"),
    (ImpactSummary, "from_assessment"),
    (LinearizedModel, "from_scores"),
    *(
        (alternatives_type, "estimate_effect_size")
        for alternatives_type in {alternatives for alternatives, _ in DIAGNOSTIC_TYPES.values()}
        if "estimate_effect_size" in vars(alternatives_type)
    ),
]


def added_share(name: str, sample: int) -> float:
    """Return that ratio for a check with default options on one core, excluding compilation."""
    model, options = MODELS[name](np.random.default_rng(sample))
    options |= {"cores": 1, "progressbar": False, "random_seed": sample}
    if sample == 0:
        pm_gof.check_model(model, **options, n_replicates=10)
    durations = []

    def add_timer(function: Callable[..., Any]) -> Callable[..., Any]:
        def call_timed(*arguments: Any) -> Any:
            start, n_before = time.process_time(), len(durations)
            result = function(*arguments)
            durations[n_before:] = [time.process_time() - start]  # it includes nested steps
            return result

        return call_timed

    with contextlib.ExitStack() as patches:
        for owner, step in _STEPS:
            patches.enter_context(mock.patch.object(owner, step, add_timer(getattr(owner, step))))
        start = time.process_time()
        pm_gof.check_model(model, **options)
        total = time.process_time() - start
    return sum(durations) / (total - sum(durations))
