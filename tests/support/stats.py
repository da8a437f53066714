"""Statistical checks. Each rejects a correct sampler about once in a million keys.

The suite makes a few hundred of them, all with fixed keys, so a change to the random
streams raises a false alarm less than once in a thousand times.
"""

import numpy as np
import scipy.stats

FALSE_ALARM = 1e-6


class Rejected(AssertionError):
    """The draws are not from the stated law."""


def _judge(p_value, what):
    if not p_value > FALSE_ALARM:
        raise Rejected(f"{what}: p = {p_value:.2g}")


def assert_frequencies(counts, probabilities):
    """Pearson's test, with rare outcomes pooled so that its far tail can be trusted."""
    counts, probabilities = np.ravel(counts), np.ravel(probabilities)
    np.testing.assert_allclose(probabilities.sum(), 1, rtol=1e-9)
    if counts[probabilities == 0].any():
        raise Rejected("an impossible outcome was drawn")
    order = np.argsort(probabilities, kind="stable")
    counts, expected = counts[order], probabilities[order] * counts.sum()
    level = np.cumsum(expected) // 50
    _, cell = np.unique(np.maximum(level, level[level > 0][0]), return_inverse=True)
    counts, expected = np.bincount(cell, counts), np.bincount(cell, expected)
    if len(counts) > 1:
        statistic = np.sum((counts - expected) ** 2 / expected)
        _judge(scipy.stats.chi2.sf(statistic, len(counts) - 1), "wrong frequencies")


def assert_mean(samples, expected):
    """A z-test of each column, with Bonferroni's correction and room for float32."""
    samples = np.asarray(samples, float).reshape(len(samples), -1)
    mean, expected = samples.mean(axis=0), np.ravel(expected)
    error = samples.std(axis=0, ddof=1) / np.sqrt(len(samples))
    z = np.abs(mean - expected) / (error + 1e-6 * np.abs(expected) + 1e-12)
    _judge(2 * scipy.stats.norm.sf(z.max()) * len(z), f"mean {mean}, not {expected}")


def assert_mean_below(samples, bound):
    """Demands evidence, at the same level, that each column's mean is below the bound."""
    error = samples.std(axis=0, ddof=1) / np.sqrt(len(samples))
    upper = samples.mean(axis=0) + scipy.stats.norm.isf(FALSE_ALARM) * error
    if not np.all(upper < bound):
        raise Rejected(f"the mean may be as high as {upper}, not below {bound}")


def assert_law(ancestors, law):
    """Tests rows of M ancestors against a joint law, an array of shape (N,) * M.

    The joint test sees dependence. Those of the slots see small biases that it would miss.
    """
    ancestors, slots = np.asarray(ancestors), range(law.ndim)
    outcomes = np.ravel_multi_index(ancestors.T, law.shape)
    assert_frequencies(np.bincount(outcomes, minlength=law.size), law)
    marginals = [law.sum(axis=tuple(j for j in slots if j != i)) for i in slots]
    held = ancestors[:, :, None] == np.arange(len(law))
    # Rare outcomes are left to the joint test: their means are far from normal.
    common = np.minimum(marginals, 1 - np.array(marginals)) * len(ancestors) > 100
    if common.any():
        assert_mean(held[:, common], np.array(marginals)[common])


def offspring(ancestors, num_particles):
    """The counts of each row of ancestors."""
    rows = np.asarray(ancestors)
    flat = rows + num_particles * np.arange(len(rows))[:, None]
    counts = np.bincount(flat.ravel(), minlength=len(rows) * num_particles)
    return counts.reshape(len(rows), num_particles)
