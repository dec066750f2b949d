"""The multiple-hypothesis fault test, which extends that of Willsky and Jones (1976) to sets of faults.

Each candidate has a step and a ramp. With the sizes b, the whitened innovations are r = A b + white noise. A hypothesis
holds some of the candidates, with b ~ N(0, B) for those and b = 0 for the others. Its log weight is

    Σ ln(prior odds) − ½ ln det(I + B AᵀA) − ½ min over b of (|r − A b|² + bᵀB⁻¹b)

The last two terms come from modified Gram–Schmidt on the columns of [A B^½; I]. This avoids the normal equations, so
two explanations of a step of one second can be distinguished even if they differ by a nanosecond. Candidates that the
data cannot distinguish share the probability. Candidates whose signatures are nearly orthogonal fall into separate
clusters, which are weighed independently.

A fault may be far larger than its prior. When a candidate joins a hypothesis, its prior variance is therefore widened
to b̂² − 9σ² if that is larger, where σ² is the variance of the estimate b̂. The prior odds of a step are divided by the
factor on its σ, which gives it the tail of a Cauchy distribution. A step and a ramp together fit any two samples, so
the odds of a ramp are divided by the cube of that factor.
"""

from typing import NamedTuple

import numpy as np
from numba.extending import register_jitable
from scipy.linalg import lapack

from estimator.support.arrays import Flags, Floats, Ints
from estimator.support.compiled import in_place, inner, kernel
from estimator.support.numerics import groups

NEGLIGIBLE_PROBABILITY = 1e-5  # smaller probabilities are ignored, so this is the risk of one wrong decision (chosen)
# The least log weight that is kept, relative to the best hypothesis.
_KEPT_LOG_ODDS = np.log(NEGLIGIBLE_PROBABILITY / 100.0)
_OVERLAP = 0.1  # signatures with a lower correlation change each other's variance by under 1 %
_BEAM = 12  # the number of hypotheses of each size that the search extends (chosen)
_EXCHANGES = 3  # the number of hypotheses in which each fault is exchanged for every other candidate (chosen)
_MOST_FAULTS = 12  # in one hypothesis of one cluster. Recovery handles more (chosen).
_MOST_HYPOTHESES = 32  # in one cluster (chosen)
WIDENING_SIGMAS = 3.0  # an estimate beyond this many σ is taken to show a fault's size (chosen)


class Posterior(NamedTuple):
    """The hypotheses of each cluster, likeliest first. Columns 2k and 2k + 1 are candidate k's step and ramp."""

    cluster: Ints  # (candidate,)
    cluster_of: Ints  # (hypothesis,)
    probability: Floats  # (hypothesis,) within its cluster
    holds: Flags  # (hypothesis, candidate)
    sizes: Floats  # (hypothesis, column) the posterior mean of each size
    variances: Floats  # (hypothesis, column)
    covariance: Floats  # (column, column) of the sizes, over all hypotheses
    squares: Floats  # (candidate,) its z² when it is added to the likeliest hypothesis without it


def weigh(evidence: Floats, priors: Floats, log_odds: Floats, together: Flags) -> Posterior:
    """Find and weigh the hypotheses.

    `evidence` is [A r] as (row, 2 × candidate + 1). `priors` (candidate, 2) are the variances of each step and ramp,
    and `log_odds` (candidate,) are the prior log odds. Each row of `together` (any, candidate) marks candidates that
    must be in one cluster, whatever their correlation.
    """
    sigmas = np.sqrt(priors).ravel()
    table = evidence.T.copy()
    table[:-1] *= sigmas[:, None]
    products = table @ table.T
    # Cluster the candidates by the correlation of their signatures. A column that is negligible at its prior size
    # counts as uncorrelated, unless the data clearly show it.
    own = products.diagonal()[:-1]
    norms = np.sqrt(own + (products[-1, :-1] ** 2 <= WIDENING_SIGMAS**2 * own))
    correlation = products[:-1, :-1] / (norms[:, None] * norms)
    correlation.flat[:: len(own) + 1] = 1.0 + 1e-6
    # Two signatures may add up to a third, although neither resembles it alone. Partial correlations reveal that.
    partial = lapack.dposv(correlation, np.eye(len(own)))[1]
    norms = np.sqrt(partial.diagonal())
    a, b = np.nonzero(np.maximum(np.abs(correlation), np.abs(partial) / (norms[:, None] * norms)) > _OVERLAP)
    one, other = np.nonzero(together.T @ together)
    a, b = np.append(a // 2, one), np.append(b // 2, other)
    cluster = groups(len(log_odds), a, b, a < b)
    cluster_of, probability, holds, sizes, variances, covariance, squares = _weigh_clusters(
        table, log_odds.copy(), cluster
    )
    covariance *= sigmas[:, None] * sigmas
    return Posterior(
        cluster, cluster_of, probability, holds, sizes * sigmas, variances * sigmas**2, covariance, squares
    )


@register_jitable(_nrt=False, fastmath={"contract", "reassoc"})
def _dot(one: Floats, other: Floats) -> float:
    """A dot product whose sum the compiler may reorder, so that it can use vector instructions."""
    total = 0.0
    for i in range(len(one)):
        total += one[i] * other[i]
    return total


@in_place
def _include(table: Floats, column: int, first: int, row: int, precision: float) -> float:
    """One step of Gram–Schmidt on the vectors of `table`. Returns its term of ½ ln det(I + B AᵀA).

    The vector `column` gets its prior as the entry `row`, and is normalised. The other vectors from `first` on are made
    orthogonal to it.
    """
    own = table[column]
    own[row] = np.sqrt(precision)
    length = np.sqrt(_dot(own, own))
    for i in range(len(own)):
        own[i] /= length
    for other in range(first, len(table)):
        overlap = _dot(own, table[other]) if other != column else 0.0
        for i in range(len(own) if overlap else 0):
            table[other, i] -= overlap * own[i]
    return np.log(length / np.sqrt(precision))


@in_place
def _widening(column: Floats, residual: Floats) -> float:
    """The factor by which the data widen the variance of this column's prior."""
    information = _dot(column, column)
    if information < 1e-24:  # the column is only rounding error
        return 1.0
    return max((_dot(column, residual) ** 2 / information - WIDENING_SIGMAS**2) / information, 1.0)


@inner
def _augmented(table: Floats, residual: Floats, chosen: Ints) -> Floats:
    """The transpose of [A r; 0 0] for the chosen candidates. The zeros leave room for their priors."""
    rows = len(residual)
    augmented = np.zeros((2 * len(chosen) + 1, rows + 2 * len(chosen)))
    for k in range(2 * len(chosen)):
        for i in range(rows):
            augmented[k, i] = table[2 * chosen[k // 2] + k % 2, i]
    for i in range(rows):
        augmented[-1, i] = residual[i]
    return augmented


@inner
def _solved(table: Floats, residual: Floats, chosen: Ints, widenings: Floats) -> Floats:
    """`_augmented` after Gram–Schmidt. Its last row ends in −b̂, and the others end in a square root of cov(b)."""
    solved = _augmented(table, residual, chosen)
    for k in range(len(solved) - 1):
        _include(solved, k, k + 1, len(residual) + k, 1.0 / widenings[k])
    for k in range(len(solved) - 1):
        for i in range(len(solved)):
            solved[i, len(residual) + k] *= np.sqrt(widenings[k])
    return solved


class _HypothesisTable(NamedTuple):
    """The hypotheses that a search has found so far, one in each row."""

    weights: Floats  # (hypothesis,) the log weights
    log_priors: Floats  # (hypothesis,) the part of the log weight that does not depend on the residual
    widenings: Floats  # (hypothesis, column) the factor on each prior variance; zero for a candidate not held
    squares: Floats  # (candidate, 2) z² as in Posterior, and the log weight of the hypothesis that it was added to


@inner
def _search(table: Floats, log_odds: Floats, beam: int, most_faults: int) -> _HypothesisTable:
    """A beam search over the hypotheses with one, two and more faults. With a `beam` of 1, it is a greedy search.

    Among many faults, the beam may lose the alternative to one of them. Each fault of the likeliest hypotheses is
    therefore exchanged afterwards for every other candidate.
    """
    count = len(log_odds)
    kept = min(count**2, _MOST_HYPOTHESES if beam > 1 else 1)  # in each round
    exchanges = _EXCHANGES if count > beam // 2 > 0 else 0
    most = 1 + most_faults * kept + exchanges * (kept + most_faults)
    found = _HypothesisTable(
        np.full(most, -np.inf), np.zeros(most), np.zeros((most, 2 * count)), np.full((count, 2), -np.inf)
    )
    ranked = found.weights.reshape(-1, 1)
    found.weights[0] = previous = -0.5 * _dot(table[-1], table[-1])
    first, stop, tables = 0, 1, [table]  # the rows from `first` to `stop` are the latest round
    for _ in range(most_faults):
        children = _children(found, first, tables, log_odds)
        best, top = _best(ranked), children[_best(children), 0]
        hopeless = top < min(found.weights[best] + _KEPT_LOG_ODDS, previous)
        if hopeless and _best_with_higher_prior(children, found.log_priors[best]) < 0:
            break
        end, tables = _keep(found, children, first, stop, tables, beam, kept)
        if end == stop:
            break
        first, stop, previous = stop, end, top

    tried = np.zeros(most, np.bool_)
    for _ in range(exchanges):
        centre = _best(np.where(tried, -np.inf, found.weights).reshape(-1, 1))
        held = np.flatnonzero(found.widenings[centre, ::2])
        if tried[centre] or len(held) < 2 or found.weights[centre] < found.weights[_best(ranked)] - np.log(10.0):
            break
        tried[centre] = True
        tables = tables[:0]
        for k in range(len(held)):  # numba drops writes to the arrays of a tuple in a function that has a comprehension
            tables.append(_without(found, table, log_odds, centre, held[k], stop + k))
        children = _children(found, stop, tables, log_odds)
        stop = _keep(found, children, stop, stop + len(held), tables, 0, kept)[0]
    return found


@inner
def _children(found: _HypothesisTable, first: int, tables: list[Floats], log_odds: Floats) -> Floats:
    """(parent × candidate, 4) the log weight, log prior and two widenings of each parent with one more candidate.

    The parents are the rows from `first`. Each has a table in which its own columns have been projected out.
    """
    count, width = len(log_odds), tables[0].shape[1]
    children = np.full((len(tables) * count, 4), -np.inf)
    trial = np.empty((3, width))
    for child in range(len(children)):
        parent, candidate, table = first + child // count, child % count, tables[child // count]
        if found.widenings[parent, 2 * candidate]:
            continue
        for i in range(width):
            trial[0, i], trial[1, i], trial[2, i] = table[2 * candidate, i], table[2 * candidate + 1, i], table[-1, i]
        log_prior = found.log_priors[parent] + log_odds[candidate]
        for part in range(2):
            widening = children[child, 2 + part] = _widening(trial[part], trial[2])
            log_prior -= _include(trial, part, part + 1, width - 2 * (count - candidate) + part, 1.0 / widening)
            log_prior -= (0.5 + part) * np.log(widening)
        left = 0.5 * _dot(trial[2], trial[2])
        children[child, 0], children[child, 1] = log_prior - left, log_prior
        if found.weights[parent] > found.squares[candidate, 1]:
            found.squares[candidate, 0] = 2.0 * (found.log_priors[parent] - found.weights[parent] - left)
            found.squares[candidate, 1] = found.weights[parent]
    return children


@inner
def _keep(
    found: _HypothesisTable, children: Floats, first: int, stop: int, tables: list[Floats], beam: int, kept: int
) -> tuple[int, list[Floats]]:
    """Store the best children from the row `stop` on. Returns the end of those rows, and the tables of the new beam.

    While a large fault is unexplained, the residual outweighs any prior. Half of the beam is therefore reserved for
    hypotheses that fit worse, but have better prior odds than any that is in the beam already.
    """
    count = len(found.squares)
    least = max(found.weights.max(), children[_best(children), 0]) + _KEPT_LOG_ODDS
    end, best_prior, extended = stop, -np.inf, tables[:0]
    while end - stop < kept:
        child = _best_with_higher_prior(children, best_prior) if beam <= 2 * (end - stop) < 2 * beam else -1
        if child < 0:
            child = _best(children)
        weight, parent, candidate = children[child, 0], child // count, child % count
        children[child, 0] = -np.inf
        if weight == -np.inf or (end - stop >= beam and weight < least):
            break
        for i in range(2 * count):
            own = i // 2 == candidate
            found.widenings[end, i] = children[child, 2 + i % 2] if own else found.widenings[first + parent, i]
        if children[child, 1] < least or not _replaces_duplicate(found, end, weight):
            continue
        found.weights[end], found.log_priors[end] = weight, children[child, 1]
        best_prior = max(best_prior, found.log_priors[end])
        if len(extended) < beam:
            table = tables[parent].copy()
            for column in range(2 * candidate, 2 * candidate + 2):
                _include(table, column, 0, table.shape[1] - 2 * count + column, 1.0 / found.widenings[end, column])
            extended.append(table)
        end += 1
    return end, extended


@inner
def _without(found: _HypothesisTable, table: Floats, log_odds: Floats, centre: int, left_out: int, row: int) -> Floats:
    """Make `row` a parent with all candidates of `centre` but one, and return its table. It gets no weight itself."""
    own, columns = table.copy(), 2 * len(log_odds)
    for column in range(columns):
        widening = found.widenings[row, column] = found.widenings[centre, column] * (column // 2 != left_out)
        if widening:
            found.log_priors[row] += log_odds[column // 2] / 2.0 - (0.5 + column % 2) * np.log(widening)
            found.log_priors[row] -= _include(own, column, 0, own.shape[1] - columns + column, 1.0 / widening)
    return own


@in_place
def _best(table: Floats) -> int:
    """The row with the largest first column."""
    best = 0
    for row in range(len(table)):
        if table[row, 0] > table[best, 0]:
            best = row
    return best


@in_place
def _best_with_higher_prior(children: Floats, log_prior: float) -> int:
    """The best child whose log prior exceeds `log_prior` by more than 1, or −1 if there is none."""
    best = -1
    for row in range(len(children)):
        if children[row, 1] > log_prior + 1.0 and children[row, 0] > (children[best, 0] if best >= 0 else -np.inf):
            best = row
    return best


@in_place
def _replaces_duplicate(found: _HypothesisTable, row: int, weight: float) -> bool:
    """Whether to keep a new hypothesis. If another holds the same candidates, only the likelier one stays.

    Their weights can differ, because the widenings depend on the order in which the candidates joined.
    """
    for other in range(row):
        same = found.weights[other] > -np.inf
        for column in range(0, found.widenings.shape[1] if same else 0, 2):
            if (found.widenings[other, column] > 0.0) != (found.widenings[row, column] > 0.0):
                same = False
                break
        if same:
            if weight < found.weights[other] + 1e-3:
                return False
            found.weights[other] = -np.inf
    return True


@in_place
def _held(widenings: Floats, members: Ints, chosen: Ints, widths: Floats) -> int:
    """Put the `members` that a hypothesis holds in `chosen`, and their widenings in `widths`. Returns their count."""
    held = 0
    for k in range(len(widenings) // 2):
        if widenings[2 * k]:
            chosen[held] = members[k]
            widths[2 * held], widths[2 * held + 1] = widenings[2 * k], widenings[2 * k + 1]
            held += 1
    return held


@kernel
def _weigh_clusters(
    table: Floats, log_odds: Floats, cluster: Ints
) -> tuple[Ints, Floats, Flags, Floats, Floats, Floats, Floats]:
    """The fields of Posterior after `cluster`. The rows of `table` are the columns of [A r], scaled by their priors.

    A greedy search over all candidates comes first. Each cluster is then weighed on r minus the faults that the greedy
    search found in the other clusters.
    """
    count, rows = len(log_odds), table.shape[1]
    most = 7 * count  # a cluster of n candidates keeps at most min(2ⁿ, 32) hypotheses, which is below 7n
    cluster_of = np.zeros(most, np.int64)
    probability = np.zeros(most)
    holds = np.zeros((most, count), np.bool_)
    sizes = np.zeros((most, 2 * count))
    variances = np.zeros((most, 2 * count))
    covariance = np.zeros((2 * count, 2 * count))
    squares = np.zeros(count)
    members = np.arange(count)
    chosen = np.arange(count)
    widths = np.empty(2 * count)
    weights, _, widenings, _ = _search(_augmented(table, table[-1], members), log_odds, 1, count)
    held = _held(widenings[_best(weights.reshape(-1, 1))], members, chosen, widths)
    greedy = _solved(table, table[-1], chosen[:held], widths)[-1]
    greedy_sizes = np.zeros(2 * count)
    for k in range(2 * held):
        greedy_sizes[2 * chosen[k // 2] + k % 2] = -greedy[rows + k]
    total = 0
    for root in range(count):
        size = 0
        left = greedy[:rows].copy()
        for candidate in range(count):
            if cluster[candidate] == root:
                members[size] = candidate
                size += 1
                for column in range(2 * candidate, 2 * candidate + 2):
                    for i in range(rows):
                        left[i] += table[column, i] * greedy_sizes[column]
        if not size:
            continue
        odds = np.empty(size)
        for k in range(size):
            odds[k] = log_odds[members[k]]
        weights, _, widenings, own_squares = _search(
            _augmented(table, left, members[:size]), odds, _BEAM, min(size, _MOST_FAULTS)
        )
        ranked = weights.reshape(-1, 1)
        first, best, mass = total, weights[_best(ranked)], 0.0
        while total - first < _MOST_HYPOTHESES and weights[_best(ranked)] > best + _KEPT_LOG_ODDS:
            index = _best(ranked)
            probability[total] = np.exp(weights[index] - best)
            mass += probability[total]
            weights[index] = -np.inf
            cluster_of[total] = root
            held = _held(widenings[index], members, chosen, widths)
            for k in range(size):
                squares[members[k]] = max(own_squares[k, 0], 0.0)
                holds[total, members[k]] = widenings[index, 2 * k] > 0.0
            solved = _solved(table, left, chosen[:held], widths)
            for k in range(2 * held):
                column = 2 * chosen[k // 2] + k % 2
                sizes[total, column] = -solved[-1, rows + k]
                for j in range(2 * held):
                    shared = 0.0
                    for i in range(2 * held):
                        shared += solved[i, rows + k] * solved[i, rows + j]
                    covariance[column, 2 * chosen[j // 2] + j % 2] += probability[total] * shared
                    variances[total, column] += shared * (j == k)
            total += 1
        _mix(members[:size], mass, probability[first:total], sizes[first:total], covariance)
    return cluster_of[:total], probability[:total], holds[:total], sizes[:total], variances[:total], covariance, squares


@inner
def _mix(members: Ints, mass: float, probability: Floats, sizes: Floats, covariance: Floats) -> None:
    """Normalise one cluster's weights, and add the spread between its hypotheses to the covariance."""
    mean = np.zeros(sizes.shape[1])
    for h in range(len(probability)):
        probability[h] /= mass
        for column in range(len(mean)):
            mean[column] += probability[h] * sizes[h, column]
    for k in range(2 * len(members)):
        for j in range(2 * len(members)):
            one, other = 2 * members[k // 2] + k % 2, 2 * members[j // 2] + j % 2
            covariance[one, other] /= mass
            for h in range(len(probability)):
                covariance[one, other] += probability[h] * (sizes[h, one] - mean[one]) * (sizes[h, other] - mean[other])
