"""Read the backend's environment variables, once, at import."""

import os

#: False if ``PYMC_GOF_JIT=0``. NumPy or PyTensor's Numba backend then evaluates every graph, and
#: NumPy evaluates every fused formula.
IS_JIT_ENABLED = os.environ.get("PYMC_GOF_JIT", "").strip() != "0"
