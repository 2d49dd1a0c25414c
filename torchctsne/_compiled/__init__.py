"""What every compiled loop shares: the compiler's settings, SIMD values and threads."""

from .jit import compiled, compiled_in_any_order, inlined
from .threads import (
    for_blocks,
    for_ranges,
    in_parallel,
    noting_interrupts,
    serial_blas,
    stoppable,
    taken,
    using_threads,
)

__all__ = [
    "compiled",
    "compiled_in_any_order",
    "for_blocks",
    "for_ranges",
    "in_parallel",
    "inlined",
    "noting_interrupts",
    "serial_blas",
    "stoppable",
    "taken",
    "using_threads",
]
