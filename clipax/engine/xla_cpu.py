"""The tricks that are particular to XLA's CPU back end.

None of them is a stable interface. Where one is refused, the sweep falls back to the plain program,
and tests/engine/test_xla_cpu.py notices when one stops having its effect.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax.experimental import xla_metadata

from clipax.engine.lanes import ELEMENTWISE, REDUCTIONS

COMPILER_OPTIONS = {
    # LLVM otherwise keeps to 256-bit vectors on AVX-512 processors.
    "xla_cpu_prefer_vector_width": 512,
    # A loop compiled as one function cannot call out to YNNPACK.
    "xla_cpu_experimental_ynn_fusion_type": "",
    # This pass splits sums of more than 32 terms in two stages, and stores the terms between them.
    "xla_disable_hlo_passes": "tree_reduction_rewriter",
}

# What such a loop is known to hold. It is a list of what works, since XLA answers some of the rest
# (custom calls, sorts, scatters, convolutions) by aborting the process rather than by raising.
FUSABLE = (
    ELEMENTWISE
    | REDUCTIONS
    | frozenset(
        """argmax argmin broadcast_in_dim concatenate cond custom_jvp_call custom_vjp_call
        dot_general dynamic_slice dynamic_update_slice gather iota jit pad reduce reshape rev slice
        split squeeze stack transpose unstack while""".split()  # noqa: SIM905
    )
)


def as_one_function(loop: Callable[..., Any], *args: Any) -> Any:
    """Calls `loop`, asking XLA to compile it whole instead of dispatching each fusion each step."""
    # XLA in JAX 0.10 aborts on such a function if it has an unused argument, so all are returned.
    out, _ = jax.jit(lambda *args: (loop(*args), args))(*args)
    return xla_metadata.set_xla_metadata(out, xla_cpu_small_call="true", inlineable="false")
