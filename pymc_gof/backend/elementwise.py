"""Elementwise formulas that are written once and evaluated in a single pass over arrays.

A formula is a function of `TapeNode` arguments, which `fuse_elementwise` turns into a function of
arrays. It runs as machine code, or in NumPy if ``PYMC_GOF_JIT=0``.
"""

from pymc_gof.backend._jit.formulas import (
    MAX_FUSED_ARGUMENTS,
    MAX_NORMAL_SCORE,
    compute_clipped_normal_score,
    fuse_elementwise,
    gamma_series_logcdf_logsf,
    standard_normal_logcdf_logsf,
    trace_normal_logcdf_logsf,
)
from pymc_gof.backend._jit.special import (
    clip,
    digamma,
    exp,
    expm1,
    gammaln,
    log,
    log1mexp,
    log1p,
    maximum,
    sinpi,
    sqrt,
)
from pymc_gof.backend._jit.tape import TapeNode

__all__ = [
    "MAX_FUSED_ARGUMENTS",
    "MAX_NORMAL_SCORE",
    "TapeNode",
    "clip",
    "compute_clipped_normal_score",
    "digamma",
    "exp",
    "expm1",
    "fuse_elementwise",
    "gamma_series_logcdf_logsf",
    "gammaln",
    "log",
    "log1mexp",
    "log1p",
    "maximum",
    "sinpi",
    "sqrt",
    "standard_normal_logcdf_logsf",
    "trace_normal_logcdf_logsf",
]
