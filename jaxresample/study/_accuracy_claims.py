"""The paper's claims on bias and MSE (sections 3.2 and 3.3), and checks of our own."""

from statistics import fmean

from jaxresample.study._evidence import (
    Evidence,
    Finding,
    above_floor,
    fits_theory,
    floor_multiple,
    noise_limit,
    power,
    too_noisy,
    untested,
)
from jaxresample.study._methods import (
    ALTERNATIVES,
    BY_DIVISOR,
    METHODS,
    SHORTENED_Y,
    STANDARD,
    of_kind,
)

SERIAL, PARALLEL = "serial_multinomial_float32", "multinomial_float32"
# Rounding can be told from noise from here on; its absence needs twice as many.
LARGE = 2**20
# In smaller sets at y = 4 no weight is near w_max, so B* is longer than it need be.
FULL_TAIL = 2**14
NOISY = " That is too noisy to decide."


def paper_claims(evidence: Evidence) -> list[Finding]:
    """What the paper says of bias and MSE, against these results."""
    return [
        *(instability(evidence, name) for name in of_kind("baseline")),
        serial_is_worse(evidence),
        *(stable(evidence, name) for name in ALTERNATIVES),
        chain_length(evidence),
        mse_order(evidence),
        serial_mse(evidence),
        rejection_mse(evidence),
    ]


def library_checks(evidence: Evidence) -> list[Finding]:
    """What jaxresample promises, for each of its schemes that was run."""
    names = evidence.present(of_kind("scheme", "weighted"))
    return [
        *(on_floor(evidence, name) for name in names if name not in ALTERNATIVES),
        *(theory(evidence, name) for name in names if METHODS[name].theory),
    ]


def instability(evidence: Evidence, name: str) -> Finding:
    claim = f"`{name}` is sound for small N, and biased beyond about 2^18."
    rows, above = evidence.rows(name), evidence.sizes_above_floor(name)
    if not above and not (rows and rows[-1].num_particles > LARGE):
        return untested(claim, f"`{name}` at N >= {power(2 * LARGE)}")
    if not above and too_noisy(evidence.rows(name, rows[-1].num_particles)):
        return Finding(claim, _bias_in_words(evidence, name) + NOISY, None)
    holds = bool(above) and above[0] >= 2**18 and above[-1] == rows[-1].num_particles
    return Finding(claim, _bias_in_words(evidence, name), holds)


def stable(evidence: Evidence, name: str) -> Finding:
    claim = f"`{name}` has no such instability, and no bias that matters."
    rows, above = evidence.rows(name), evidence.sizes_above_floor(name)
    if not above and not (rows and rows[-1].num_particles >= LARGE):
        return untested(claim, f"`{name}` at N >= {power(LARGE)}")
    return Finding(claim, _bias_in_words(evidence, name), not above)


def on_floor(evidence: Evidence, name: str) -> Finding:
    holds = not evidence.sizes_above_floor(name)
    return Finding(f"`{name}` stays on the floor.", _bias_in_words(evidence, name), holds)


def _bias_in_words(evidence: Evidence, name: str) -> str:
    above = evidence.sizes_above_floor(name)
    largest = evidence.rows(name)[-1].num_particles
    rows = evidence.rows(name, largest)
    where = f"Above the floor at N = {', '.join(map(power, above))}"
    return (
        f"{where if above else 'No bias shows at any N'}. At {power(largest)} the bias "
        f"share is {floor_multiple(rows):.2f} / K; chance explains up to "
        f"{noise_limit(rows):.2f} / K."
    )


def serial_is_worse(evidence: Evidence) -> Finding:
    claim = "The serial float32 multinomial is more biased than the parallel one."
    shared = evidence.shared([SERIAL, PARALLEL])
    if not shared or shared[-1][0] <= LARGE:
        return untested(claim, f"both at N >= {power(2 * LARGE)}")
    size = shared[-1][0]
    serial, parallel = (
        [evidence.cells[name, size, y] for n, y in shared if n == size]
        for name in (SERIAL, PARALLEL)
    )
    return Finding(
        claim,
        f"At N = {power(size)} the bias share is {floor_multiple(serial):.2f} / K for the "
        f"serial one and {floor_multiple(parallel):.2f} / K for the parallel one.",
        floor_multiple(serial) > floor_multiple(parallel) * noise_limit(parallel),
    )


def chain_length(evidence: Evidence) -> Finding:
    claim = "At y = 4, B* Metropolis steps are enough, and half as many or fewer are not."
    names = list(BY_DIVISOR.values())
    sizes = [n for n, y in evidence.shared(names) if y == SHORTENED_Y and n >= FULL_TAIL]
    if not sizes:
        return untested(claim, f"all four chain lengths at N >= {power(FULL_TAIL)}")
    rows = [evidence.cells[name, sizes[-1], SHORTENED_Y] for name in names]
    above = [above_floor([row]) for row in rows]
    shares = ", ".join(
        f"{floor_multiple([row]):.2f} / K at B = {row.num_steps}{' (biased)' * is_above}"
        for row, is_above in zip(rows, above, strict=True)
    )
    measured = f"At N = {power(sizes[-1])} the bias share is {shares}."
    if not above[0] and any(too_noisy([row]) for row in rows[1:]):
        return Finding(claim, measured + NOISY, None)
    return Finding(claim, measured, above == [False, True, True, True])


def mse_order(evidence: Evidence) -> Finding:
    claim = (
        "Stratified has a lower MSE than multinomial, and systematic can lower it again."
    )
    shared = evidence.shared(STANDARD)
    if not shared:
        return untested(claim, "all three schemes")
    errors = [[evidence.cells[name, n, y].mse for name in STANDARD] for n, y in shared]
    first = sum(stratified < multinomial for multinomial, stratified, _ in errors)
    second = sum(systematic < stratified for _, stratified, systematic in errors)
    return Finding(
        claim,
        f"Stratified is below multinomial in {first} of {len(shared)} cells, and "
        f"systematic below stratified in {second}.",
        first == len(shared) and second > 0,
    )


def serial_mse(evidence: Evidence) -> Finding:
    claim = "Rounding raises the MSE of the serial float32 multinomial at large N."
    rows = evidence.rows(SERIAL)
    if not rows or rows[-1].num_particles <= LARGE:
        return untested(claim, f"`{SERIAL}` at N >= {power(2 * LARGE)}")
    rows = evidence.rows(SERIAL, rows[-1].num_particles)
    ratio = fmean(row.mse / row.mse_theory for row in rows)
    return Finding(
        claim,
        f"At N = {power(rows[0].num_particles)} it is {ratio:.3f} times the exact value.",
        ratio > 1 and not all(map(fits_theory, rows)),
    )


def rejection_mse(evidence: Evidence) -> Finding:
    claim = "As y grows, the MSE of rejection rises towards that of multinomial."
    shared = evidence.shared(["rejection", "multinomial"])
    spans = {size: [y for n, y in shared if n == size] for size, _ in shared}
    size = max(spans, key=lambda n: (spans[n][-1] - spans[n][0], n), default=0)
    if not size or spans[size][-1] - spans[size][0] < 2:
        return untested(claim, "both schemes at values of y at least 2 apart")
    ys = spans[size][0], spans[size][-1]
    low, high = (
        evidence.cells["rejection", size, y].mse
        / evidence.cells["multinomial", size, y].mse
        for y in ys
    )
    return Finding(
        claim,
        f"At N = {power(size)} it is {low:.2f} of multinomial's at y = {ys[0]:g}, and "
        f"{high:.2f} at y = {ys[1]:g}.",
        abs(1 - high) < 1 - low,
    )


def theory(evidence: Evidence, name: str) -> Finding:
    formula = "1 - sum(W^2)" if name == "multinomial" else "the mean of f (1 - f)"
    rows = evidence.rows(name)
    ratios = [row.mse / row.mse_theory for row in rows]
    fitting = sum(map(fits_theory, rows))
    return Finding(
        f"MSE / N of `{name}` is {formula}.",
        f"{fitting} of {len(rows)} cells fit. Measured over exact runs from "
        f"{min(ratios):.3f} to {max(ratios):.3f}.",
        fitting == len(rows),
    )
