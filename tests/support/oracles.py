"""Expected values, in plain NumPy and float64, from the pseudocode and the theory.

A law takes normalised weights ``w`` and a number of draws ``m``, and gives the
probability of every vector of ancestors, as an array of shape ``(len(w),) * m``.
"""

import functools
import itertools
import math

import numpy as np
import scipy.optimize


def normalise(log_weights):
    log_weights = np.asarray(log_weights, float)
    w = np.exp(log_weights - log_weights.max())
    return w / w.sum()


def independent(marginals):
    return functools.reduce(np.multiply.outer, marginals)


def tabulate(outcomes, n, m):
    """A law from pairs of ancestors and their probability."""
    law = np.zeros((n,) * m)
    for ancestors, probability in outcomes:
        law[tuple(ancestors)] += probability
    return law


def rotated(law):
    """The law after a rotation by a uniform number of slots."""
    axes = np.arange(law.ndim)
    return np.mean([law.transpose(np.roll(axes, shift)) for shift in axes], axis=0)


def multinomial(w, m):
    return independent([w] * m)


def ordered_multinomial(w, m):
    law = multinomial(w, m)
    outcomes = np.sort(np.indices(law.shape).reshape(m, -1), axis=0)
    cells = np.ravel_multi_index(outcomes, law.shape)
    return np.bincount(cells, law.ravel(), law.size).reshape(law.shape)


def stratified(w, m):
    """Slot k holds a particle as often as its interval overlaps stratum k."""
    edges = m * np.append(0, np.cumsum(w))
    return independent([np.diff(np.clip(edges - k, 0, 1)) for k in range(m)])


def systematic_cumulative_offspring(w, m, u):
    """The paper's Systematic-Cumulative-Offspring."""
    r = m * np.cumsum(w) / np.sum(w)
    return np.minimum(m, np.floor(r + u)).astype(int)


def systematic(w, m):
    """The draw changes only where ``r + u`` crosses an integer."""
    breaks = np.unique([0, 1, *np.round(-m * np.cumsum(w) % 1, 12)])
    outcomes = []
    for low, high in itertools.pairwise(breaks):
        cumulative = systematic_cumulative_offspring(w, m, (low + high) / 2)
        outcomes.append((to_ancestors(np.diff(cumulative, prepend=0)), high - low))
    return tabulate(outcomes, len(w), m)


def residual(w, m):
    copies, fractions = np.divmod(m * w, 1)
    sure = np.eye(len(w))[to_ancestors(copies.astype(int))]
    return independent([*sure, *[fractions / fractions.sum()] * (m - len(sure))])


def ssp(w, m):
    """Follows both outcomes of each pairing of the holder i with the next particle j."""

    def pair(counts, i, f_i, j, probability):
        if j == len(w):
            counts = counts + round(f_i) * unit[i]
            yield to_ancestors(counts), probability
            return
        f_j = m * w[j] % 1
        s = f_i + f_j
        if s < 1:
            p = f_i / s if s else 1
            branches = [(counts, i, s, p), (counts, j, s, 1 - p)]
        else:
            p = (1 - f_j) / (2 - s)
            branches = [
                (counts + unit[i], j, s - 1, p),
                (counts + unit[j], i, s - 1, 1 - p),
            ]
        for new_counts, holder, fraction, p in branches:
            yield from pair(new_counts, holder, fraction, j + 1, probability * p)

    unit = np.eye(len(w), dtype=int)
    return tabulate(pair(np.floor(m * w).astype(int), 0, m * w[0] % 1, 1, 1), len(w), m)


def starts(n, m):
    """Each chain's first particle: its own in whole rounds of n, and then uniform."""
    return np.array([np.eye(n)[i % n] if i < m // n * n else [1 / n] * n for i in range(m)])


def rejection(w, m, bound=None):
    """A slot keeps its first proposal with probability w / bound, or else draws from w."""
    keep = w / (w.max() if bound is None else bound)
    return independent(
        starts(len(w), m) @ (np.diag(keep) + np.outer(1 - keep, w / w.sum()))
    )


def partial_rejection(w, m, cap):
    return rejection(np.minimum(w, cap), m, cap)


def soft_proposal(w, alpha):
    return alpha * w + (1 - alpha) * (w > 0) / np.sum(w > 0)


def soft(w, m, alpha):
    return multinomial(soft_proposal(w, alpha), m)


def sweeps(lengths):
    """Each way that points 1 apart fall on intervals laid end to end, with its chance."""
    ends = np.round(np.cumsum(lengths), 12)
    for low, high in itertools.pairwise(np.unique([0, 1, *np.round(-ends % 1, 12)])):
        yield np.diff(np.floor(ends + (low + high) / 2), prepend=0).astype(int), high - low


def chopthin_means(w, m, eta=3 + 8**0.5):
    """Gandy and Lau's expected counts h, and the threshold a at which they sum to m."""

    def h(log_a):
        x = w / np.exp(log_a)
        return np.where(x < 1, x, np.where(x < eta / 2, 1, 2 * x / eta))

    log_a = scipy.optimize.brentq(lambda t: h(t).sum() - m, -80, 40, xtol=1e-15)
    return h(log_a), np.exp(log_a)


def chopthin_outcomes(w, m, eta=3 + 8**0.5):
    """Each vector of counts, with the weight of one copy of each, and its chance."""
    h, a = chopthin_means(w, m, eta)
    light = w < a
    whole, fraction = np.divmod(np.where(light, 0, np.round(h, 12)), 1)
    share = fraction / (fraction.sum() or 1)
    for thinned, p in sweeps(h * light):
        lost = w[light].sum() - a * thinned.sum()
        for extra, q in sweeps((m - thinned.sum() - whole.sum()) * share):
            counts = thinned + whole.astype(int) + extra
            new = np.where(light, a, (w + lost * share) / np.maximum(counts, 1))
            yield counts, new, p * q


def inclusion(w, m):
    """Fearnhead and Clifford's min(w / a, 1), and a, from the sorted weights."""
    falling = np.sort(w)[::-1]
    levels = np.cumsum(falling[::-1])[::-1][:m] / np.arange(m, 0, -1)
    a = levels[np.argmax(falling[:m] <= levels)]
    return np.minimum(w / a, 1), a


def fearnhead_clifford_outcomes(w, m):
    """As `chopthin_outcomes`."""
    alive = w > 0
    if alive.sum() <= m:
        for extra, p in sweeps((m - alive.sum()) * w / w.sum()):
            yield alive + extra, w / (1 + extra), p
    else:
        chance, a = inclusion(w, m)
        for drawn, p in sweeps(chance * (chance < 1)):
            yield drawn + (chance == 1), np.maximum(w, a), p


def law_of(outcomes, w, m):
    rows = [(to_ancestors(counts), p) for counts, _, p in outcomes(w, m)]
    return tabulate(rows, len(w), m)


def automatic_steps(w, tolerance=0.01):
    """The paper's B*."""
    return math.ceil(math.log(tolerance) / math.log(1 - w.mean() / w.max()))


def transition(w, proposal):
    """One Metropolis step, when particle j is proposed with probability proposal[j]."""
    moves = np.minimum(1, w / np.maximum(w, 1e-300)[:, None]) * proposal
    return moves + np.diag(1 - moves.sum(axis=1))


def redraw(w):
    """Sends a chain that ends on a zero weight to an exact draw."""
    return np.where((w > 0)[:, None], np.eye(len(w)), w)


def metropolis(w, m, num_steps=None):
    """The paper's matrix P to the power B."""
    n, steps = len(w), automatic_steps(w) if num_steps is None else num_steps
    power = np.linalg.matrix_power(transition(w, 1 / n), steps)
    return independent(starts(n, m) @ power @ redraw(w))


def megopolis(w, m, num_steps=None):
    """Given the shared offset d, the chains take their steps independently."""

    def move(law, matrices):
        for matrix in matrices:
            law = np.tensordot(law, matrix, (0, 0))
        return law

    n, steps = len(w), automatic_steps(w) if num_steps is None else num_steps
    to = [transition(w, proposal) for proposal in np.eye(n)]
    law = independent(starts(n, m))
    for _ in range(steps):
        law = sum(move(law, [to[(i + d) % n] for i in range(m)]) for d in range(n)) / n
    return move(law, [redraw(w)] * m)


def to_ancestors(offspring):
    return np.repeat(np.arange(len(offspring)), offspring)


def permute_serial(ancestors):
    """The paper's serial Permute."""
    a, i = list(ancestors), 0
    while i < len(a):
        parent = a[i]
        if parent != i and a[parent] != parent:
            a[i], a[parent] = a[parent], parent
        else:
            i += 1
    return a


def permute_parallel(ancestors):
    """The paper's Prepermute and Permute, with one thread after another."""
    a, n = list(ancestors), len(ancestors)
    d = [n] * n
    for i in range(n):
        d[a[i]] = min(d[a[i]], i)
    for i in range(n):
        if d[a[i]] != i:
            x = i
            while d[x] < n:
                x = d[x]
            d[x] = i
    return [a[i] for i in d]


def permute_fill(ancestors):
    """Survivors stay, and their spare copies fill the gaps in order."""
    counts = np.bincount(ancestors, minlength=len(ancestors))
    spare = iter(to_ancestors(np.maximum(counts - 1, 0)))
    return [i if count else next(spare) for i, count in enumerate(counts)]
