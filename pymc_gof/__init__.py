"""Calibrated goodness-of-fit tests for PyMC models.

Only the names exported here are public.
"""

from pymc_gof.calibration.public import (
    calibrated_pvalue,
    parametric_bootstrap_pvalue,
    plugin_pvalue,
    posterior_predictive_pvalue,
)
from pymc_gof.calibration.study import rejection_study
from pymc_gof.calibration.thresholds import threshold_scan
from pymc_gof.caveats import RefitWarning
from pymc_gof.diagnostics.procedure import check_model
from pymc_gof.diagnostics.result import CheckResult, compare_checks
from pymc_gof.distributions.gpd import GeneralizedPareto, gpd_scale
from pymc_gof.exceptions import Refusal
from pymc_gof.inference.gamma import gamma_model
from pymc_gof.inference.gpd import gpd_model
from pymc_gof.inference.mdi import mdi_prior
from pymc_gof.plots.public import (
    plot_check,
    plot_consequences,
    plot_null,
    plot_pit,
    plot_pvalues,
    plot_qq,
    plot_rootogram,
    plot_size,
    plot_threshold_scan,
)
from pymc_gof.results.result import GofResult, ScanResult, StudyResult
from pymc_gof.version import __version__

__all__ = [
    "CheckResult",
    "GeneralizedPareto",
    "GofResult",
    "RefitWarning",
    "Refusal",
    "ScanResult",
    "StudyResult",
    "__version__",
    "calibrated_pvalue",
    "check_model",
    "compare_checks",
    "gamma_model",
    "gpd_model",
    "gpd_scale",
    "mdi_prior",
    "parametric_bootstrap_pvalue",
    "plot_check",
    "plot_consequences",
    "plot_null",
    "plot_pit",
    "plot_pvalues",
    "plot_qq",
    "plot_rootogram",
    "plot_size",
    "plot_threshold_scan",
    "plugin_pvalue",
    "posterior_predictive_pvalue",
    "rejection_study",
    "threshold_scan",
]
