"""Every sampler of ``jax.random``, as a function of a key alone."""

import inspect
from functools import partial

import jax
import numpy as np
from jax import random

THIRDS = np.full(3, 1 / 3, np.float32)
_NOT_SAMPLERS = {
    *("Key", "PRNGKey", "key", "key_data", "key_dtype", "key_impl", "wrap_key_data"),
    *("clone", "fold_in", "split", "random_gamma_p"),
}
# Any other sampler takes the key alone.
_ARGUMENTS = {
    "ball": (2,),
    "beta": (2.0, 3.0),
    "binomial": (20.0, 0.3),
    "categorical": (THIRDS,),
    "chisquare": (3.0,),
    "choice": (3, (), True, THIRDS),
    "dirichlet": (THIRDS,),
    "double_sided_maxwell": (0.0, 1.0),
    "f": (3.0, 5.0),
    "gamma": (2.0,),
    "generalized_normal": (3.0,),
    "geometric": (0.3,),
    "loggamma": (2.0,),
    "multinomial": (20.0, THIRDS),
    "multivariate_normal": (THIRDS, np.diag(THIRDS)),
    "orthogonal": (2,),
    "pareto": (3.0,),
    "permutation": (3,),
    "poisson": (4.0,),
    "randint": ((), 0, 10),
    "rayleigh": (1.0,),
    "t": (4.0,),
    "triangular": (0.0, 1.0, 3.0),
    "truncated_normal": (-1.0, 2.0),
    "wald": (1.0,),
    "weibull_min": (1.0, 2.0),
}


def _draw(name, key):
    return getattr(random, name)(key, *_ARGUMENTS.get(name, ()))


SAMPLERS = {
    name: partial(_draw, name)
    for name in dir(random)
    if not name.startswith("_") and name not in _NOT_SAMPLERS
}
NORMAL_HAS_MODES = "mode" in inspect.signature(random.normal).parameters


def loops_on_a_gpu(function):
    lowered = jax.jit(function).trace().lower(lowering_platforms=("cuda",))
    return lowered.as_text().count("stablehlo.while")
