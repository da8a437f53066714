"""The section on compiling a state of many arrays, such as a network's parameters."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

import jaxresample
from benchmarking.report import Options, table
from benchmarking.timing import compile_timed

COUNTS, SIZE, WIDTH, ROWS = [100, 400], 1000, 4, 10

State = list[Array]


def leaves(options: Options) -> None:
    """Tracing and compiling a state of many leaves, with nothing cached."""
    if not options.choose(["filter"]):
        return
    counts = options.sizes or COUNTS
    seconds = {count: _compile_all(count) for count in counts}
    last = seconds[counts[-1]]
    table(
        f"Seconds for {SIZE:,} particles, by the number of leaves.",
        ["Program", *(f"{count:,} leaves" for count in counts), "Over the scan's"],
        [
            [
                name,
                *(seconds[count][name] for count in counts),
                value / last["a plain scan"],
            ]
            for name, value in last.items()
        ],
    )


def _compile_all(count: int) -> dict[str, float]:
    def init(key: Array) -> State:
        others = (jnp.full(WIDTH, float(i)) for i in range(1, count))
        return [jax.random.normal(key, (WIDTH,)), *others]

    def propagate(key: Array, state: State, y: Array) -> State:
        first = 0.9 * state[0] + jax.random.normal(key, (WIDTH,))
        return [first, *(0.9 * leaf + state[0] for leaf in state[1:])]

    model = jaxresample.Model(init, propagate, lambda _, x, y: -((y - x[-1][0]) ** 2))
    data, population = jnp.zeros(ROWS), [jnp.zeros((SIZE, WIDTH))] * count

    def ours(key: Array, data: Array, **options: object) -> object:
        return jaxresample.particle_filter(key, model, data, SIZE, **options)

    def in_place(key: Array, state: State) -> object:
        return jaxresample.resample(key, state, state[0][:, 0], in_place=True)

    programs = {
        "a plain scan": (partial(_plain_scan, model), data),
        "particle_filter": (ours, data),
        "the same with mean()": (partial(ours, summary=jaxresample.summaries.mean()), data),
        "resample in place": (in_place, population),
    }
    seconds = {}
    for name, (program, argument) in programs.items():
        jax.clear_caches()
        seconds[name] = compile_timed(program, jax.random.key(0), argument)[1]
    return seconds


def _plain_scan(model: jaxresample.Model, key: Array, data: Array) -> object:
    """The shortest bootstrap filter that one would write in JAX."""

    def step(carry: tuple[State, Array], row: tuple[Array, Array]) -> tuple[object, Array]:
        (state, log_weights), (key, y) = carry, row
        keys = jax.random.split(key, SIZE + 1)
        points = (jnp.arange(SIZE) + jax.random.uniform(keys[0])) / SIZE
        ancestors = jnp.searchsorted(jnp.cumsum(jax.nn.softmax(log_weights)), points)
        parents = [leaf[ancestors] for leaf in state]
        state = jax.vmap(model.propagate, (0, 0, None))(keys[1:], parents, y)
        log_weights = jax.vmap(model.log_weight, (0, 0, None))(parents, state, y)
        return (state, log_weights), jax.nn.logsumexp(log_weights)

    keys = jax.random.split(key, ROWS + 1)
    first = jax.vmap(model.init)(jax.random.split(keys[0], SIZE))
    return lax.scan(step, (first, jnp.zeros(SIZE)), (keys[1:], data))
