"""The program that a function becomes: its operations, and the form that a GPU gets."""

import jax
import jax.extend


def as_on_a_gpu(function):
    """The function as it is lowered for CUDA, but compiled for the CPU and run there."""
    anywhere = [jax.export.DisabledSafetyCheck.platform()]
    export = jax.export.export(
        jax.jit(function), platforms=["cuda"], disabled_checks=anywhere
    )
    return lambda *arguments: export(*arguments).call(*arguments)


def equations(jaxpr, enter=lambda equation: True):
    """All of a jaxpr's equations, with those inside each one that ``enter`` accepts."""
    for equation in jaxpr.eqns:
        yield equation
        if enter(equation):
            for inner in jax.extend.core.jaxprs_in_params(equation.params):
                yield from equations(inner, enter)
