"""Hypotheses as a tree, in which each holds one candidate more than its parent. Sizes are in units of their priors' σ.

So each adds just two rows to its parent's Cholesky factor, I + J = L Lᵀ, and two rows u to L⁻¹. With d and J as in
hypotheses.py, and sums along the way from the root,

    mean = Σ u · (L⁻¹ d)ᵤ         covariance = Σ uᵀ u
"""

from typing import NamedTuple

import numpy as np

from estimator.support.arrays import Flags, Floats, Ints
from estimator.support.compiled import in_place, in_place_kernel

ROOT = 0  # the hypothesis of no fault

_NODE = np.dtype(
    [
        *((name, "i8") for name in ("parent", "candidate")),  # the one that it adds
        ("checksum", "i8"),  # of those that it holds
        ("log_weight", "f8"),
        ("pivot", "f8", 2),  # its two entries on the diagonal of L
        ("whitened", "f8", 2),  # its two of L⁻¹ d
    ]
)
# What the candidates of a node leave of another's step and ramp.
_LEFT = np.dtype(
    [
        *((name, "f8") for name in ("step_score", "ramp_score")),  # of d
        *((name, "f8") for name in ("of_step", "shared", "of_ramp")),  # of J
    ]
)


class Tree(NamedTuple):
    information: Floats  # (column, column) J, as yet in ns
    sigmas: Floats  # (column,) of the priors
    log_odds: Floats  # (candidate,)
    filled: Ints  # (1,) the count of nodes
    best: Ints  # (1,) the likeliest node
    nodes: np.ndarray  # (node,) of _NODE
    holds: Flags  # (node, candidate)
    factor: Floats  # (node, 2, column) its rows of Lᵀ, carried on over all columns
    left: np.ndarray  # (node, candidate) of _LEFT
    gains: Floats  # (node, candidate) in log weight, from holding that one too
    held: Flags  # (candidate,) room for one set


class Found(NamedTuple):
    """Likeliest first."""

    log_weights: Floats  # (hypothesis,)
    holds: Flags  # (hypothesis, candidate)
    last: Ints  # (hypothesis,) its last term
    before: Ints  # (term,) the one before it on the way from the root. Term 0 is the root's, and is zero.
    terms: Floats  # (term, column) the rows u
    whitened: Floats  # (term,)

    def totals(self, values: Floats) -> Floats:
        """(hypothesis, any) sums over its terms of `values` (term, any), which are overwritten."""
        _accumulate(values, self.before)
        return values[self.last]


def tree_of(information: Floats, sigmas: Floats, log_odds: Floats, room: int) -> Tree:
    """For so many nodes. It has yet to be planted."""
    candidates = len(log_odds)
    return Tree(
        information=information,
        sigmas=sigmas,
        log_odds=log_odds,
        filled=np.array([1]),
        best=np.array([ROOT]),
        nodes=np.zeros(room, _NODE),
        holds=np.empty((room, candidates), bool),
        factor=np.empty((room, 2, 2 * candidates)),
        left=np.empty((room, candidates), _LEFT),
        gains=np.empty((room, candidates)),
        held=np.empty(candidates, bool),
    )


def found_in(tree: Tree, ranked: Ints) -> Found:
    last_term = np.zeros(tree.filled[0], np.int64)  # by node
    count = _number_terms(tree.nodes, ranked, last_term)
    found = Found(
        log_weights=tree.nodes["log_weight"][ranked],
        holds=tree.holds[ranked],
        last=last_term[ranked],
        before=np.zeros(count, np.int64),
        terms=np.zeros((count, len(tree.sigmas))),
        whitened=np.zeros(count),
    )
    _invert(tree.nodes, tree.factor, last_term, found.before, found.terms, found.whitened)
    return found


@in_place
def plant(tree: Tree, score: Floats) -> None:
    for candidate, left in enumerate(tree.left[ROOT]):
        step = 2 * candidate
        left["step_score"] = score[step]
        left["ramp_score"] = score[step + 1]
        left["of_step"] = _scaled(tree, step, step)
        left["shared"] = _scaled(tree, step, step + 1)
        left["of_ramp"] = _scaled(tree, step + 1, step + 1)
        tree.holds[ROOT, candidate] = False
        tree.gains[ROOT, candidate] = _log_likelihood_ratio(left) + tree.log_odds[candidate]


@in_place
def node_with(tree: Tree, parent: int, candidate: int) -> int:
    """The node that holds this candidate too. It is made if it is new."""
    for other in range(len(tree.held)):
        tree.held[other] = tree.holds[parent, other] or other == candidate
    node, checksum = _find(tree)
    if node >= 0:
        return node
    node = tree.filled[0]
    tree.filled[0] += 1
    for other in range(len(tree.held)):
        tree.holds[node, other] = tree.held[other]
    own = tree.nodes[node]
    own["parent"] = parent
    own["candidate"] = candidate
    own["checksum"] = checksum
    own["log_weight"] = tree.nodes[parent]["log_weight"] + tree.gains[parent, candidate]
    if own["log_weight"] > tree.nodes[tree.best[0]]["log_weight"]:
        tree.best[0] = node
    _eliminate(tree, node)
    _leave(tree, node)
    return node


@in_place
def node_without(tree: Tree, node: int, member: int) -> int:
    """It grows from the longest start of its candidates that has been visited."""
    for candidate in range(len(tree.held)):
        tree.held[candidate] = tree.holds[node, candidate] and candidate != member
    stop = len(tree.held)
    while _find(tree)[0] < 0:
        stop -= 1
        while not tree.held[stop]:
            stop -= 1
        tree.held[stop] = False
    found = _find(tree)[0]
    for candidate in range(stop, len(tree.held)):
        if tree.holds[node, candidate] and candidate != member:
            found = node_with(tree, found, candidate)
    return found


@in_place
def _find(tree: Tree) -> tuple[int, int]:
    """The node that holds just those in `held`, or −1, and their checksum."""
    checksum = 0
    for candidate in range(len(tree.held)):
        checksum += tree.held[candidate] * (candidate + 1) ** 3
    for node in range(tree.filled[0]):
        if tree.nodes[node]["checksum"] == checksum:
            same = True
            for candidate in range(len(tree.held)):
                same &= tree.holds[node, candidate] == tree.held[candidate]
            if same:
                return node, checksum
    return -1, checksum


@in_place
def _scaled(tree: Tree, row: int, column: int) -> float:
    """An entry of J. Few of its rows are ever read."""
    return tree.sigmas[row] * tree.information[row, column] * tree.sigmas[column]


@in_place
def _eliminate(tree: Tree, node: int) -> None:
    """Two more steps of Cholesky's method, on the columns of its candidate.

    For its column i:   Lᵢᵢ = √(1 + Jᵢᵢ − Σⱼ Lᵢⱼ²)   and, for every other k,   Lₖᵢ = (Jᵢₖ − Σⱼ Lᵢⱼ Lₖⱼ) / Lᵢᵢ
    """
    own = tree.nodes[node]
    step = 2 * own["candidate"]
    for half in range(2):
        row = tree.factor[node, half]
        for column in range(len(row)):
            row[column] = _scaled(tree, step + half, column)
        earlier = node
        while earlier != ROOT:
            for other in range(half if earlier == node else 2):
                _subtract(row, tree.factor[earlier, other, step + half], tree.factor[earlier, other])
            earlier = tree.nodes[earlier]["parent"]
        pivot = own["pivot"][half] = np.sqrt(1.0 + max(row[step + half], 0.0))
        for column in range(len(row)):
            row[column] /= pivot
    left = tree.left[own["parent"], own["candidate"]]
    own["whitened"][0] = left["step_score"] / own["pivot"][0]
    own["whitened"][1] = (left["ramp_score"] - own["whitened"][0] * tree.factor[node, 0, step + 1]) / own["pivot"][1]


@in_place
def _subtract(row: Floats, factor: float, source: Floats) -> None:
    if factor:  # most candidates share no measurement
        for column in range(len(row)):
            row[column] -= factor * source[column]


@in_place
def _leave(tree: Tree, node: int) -> None:
    """What it leaves of every candidate, and so the gain from holding that one too."""
    own = tree.nodes[node]
    for candidate in range(len(tree.log_odds)):
        tree.left[node, candidate] = tree.left[own["parent"], candidate]
        left = tree.left[node, candidate]
        for half in range(2):
            step = tree.factor[node, half, 2 * candidate]
            ramp = tree.factor[node, half, 2 * candidate + 1]
            left["step_score"] -= step * own["whitened"][half]
            left["ramp_score"] -= ramp * own["whitened"][half]
            left["of_step"] -= step**2
            left["shared"] -= step * ramp
            left["of_ramp"] -= ramp**2
        gain = _log_likelihood_ratio(left) + tree.log_odds[candidate]
        tree.gains[node, candidate] = -np.inf if tree.holds[node, candidate] else gain


@in_place
def _log_likelihood_ratio(left: np.void) -> float:
    """½ dᵀ (I + J)⁻¹ d − ½ ln det(I + J) on two columns. `first` and `second` are the pivots of I + J."""
    first = 1.0 + max(left["of_step"], 0.0)
    second = 1.0 + max(left["of_ramp"] - left["shared"] ** 2 / first, 0.0)
    ramp_score = left["ramp_score"] - left["shared"] / first * left["step_score"]
    return 0.5 * (left["step_score"] ** 2 / first + ramp_score**2 / second - np.log(first * second))


@in_place_kernel
def _number_terms(nodes: np.ndarray, ranked: Ints, last_term: Ints) -> int:
    """Only nodes on the way to a `ranked` one get terms, in their own order. Returns the count of terms."""
    for node in ranked:
        while node != ROOT:
            last_term[node] = 1
            node = nodes[node]["parent"]
    count = 1
    for node in range(len(last_term)):
        if last_term[node]:
            count += 2
            last_term[node] = count - 1
    return count


@in_place_kernel
def _invert(nodes: np.ndarray, factor: Floats, last_term: Ints, before: Ints, terms: Floats, whitened: Floats) -> None:
    """Forward substitution, uᵢ = (eᵢ − Σⱼ Lᵢⱼ uⱼ) / Lᵢᵢ. A parent comes before its children."""
    for node, last in enumerate(last_term):
        own = nodes[node]
        for half in range(2 if last else 0):
            term = last - 1 + half
            column = 2 * own["candidate"] + half
            before[term] = term - 1 if half else last_term[own["parent"]]
            whitened[term] = own["whitened"][half]
            terms[term, column] = 1.0 / own["pivot"][half]
            earlier = node
            while earlier != ROOT:
                for other in range(half if earlier == node else 2):
                    share = factor[earlier, other, column] / own["pivot"][half]
                    _subtract(terms[term], share, terms[last_term[earlier] - 1 + other])
                earlier = nodes[earlier]["parent"]


@in_place_kernel
def _accumulate(values: Floats, before: Ints) -> None:
    values[0] = 0.0
    for term in range(1, len(values)):
        _subtract(values[term], -1.0, values[before[term]])
