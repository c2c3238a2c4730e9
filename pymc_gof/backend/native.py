"""Compiled log densities, for the samplers that call machine code directly."""

from pymc_gof.backend._jit.function import (
    MachineCode,
    NativeFunction,
    call_machine_code,
    has_correct_gradient,
    run_native_routine,
)
from pymc_gof.backend._jit.schedule import allocate_aligned_zeros

__all__ = [
    "MachineCode",
    "NativeFunction",
    "allocate_aligned_zeros",
    "call_machine_code",
    "has_correct_gradient",
    "run_native_routine",
]
