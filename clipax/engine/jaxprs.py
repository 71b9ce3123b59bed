"""Reading jaxprs, and evaluating them equation by equation."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
from jax.extend import core


def equations(jaxpr: core.Jaxpr) -> Iterator[core.JaxprEqn]:
    """Every equation, those inside calls and loops included."""
    for eqn in jaxpr.eqns:
        yield eqn
        for inner in core.jaxprs_in_params(eqn.params):
            yield from equations(inner)


def types(variables: Sequence[Any]) -> list[Any]:
    """The shape and dtype of each of an equation's operands or results."""
    return [variable.aval for variable in variables]


def bind(eqn: core.JaxprEqn, *arrays: Any, **changes: Any) -> list[jax.Array]:
    """Applies the equation's primitive to other arrays."""
    out = eqn.primitive.bind(*arrays, **eqn.primitive.get_bind_params(eqn.params | changes))
    return out if eqn.primitive.multiple_results else [out]


def evaluate(
    closed: core.ClosedJaxpr,
    inputs: Sequence[Any],
    apply: Callable[[core.JaxprEqn, list[Any]], Sequence[Any]],
    constant: Callable[[Any], Any] = lambda x: x,
) -> list[Any]:
    """Runs a jaxpr with `apply` for each equation, and `constant` to wrap each constant."""
    jaxpr = closed.jaxpr
    env = dict(zip(jaxpr.constvars, map(constant, closed.consts), strict=True))
    env.update(zip(jaxpr.invars, inputs, strict=True))

    def read(atom: Any) -> Any:
        return constant(atom.val) if isinstance(atom, core.Literal) else env[atom]

    for eqn in jaxpr.eqns:
        env.update(zip(eqn.outvars, apply(eqn, list(map(read, eqn.invars))), strict=True))
    return list(map(read, jaxpr.outvars))
