"""The search for the likely hypotheses of hypotheses.py.

There are too many sets of candidates to try all. It tries what is near the best, and the best without each of its
members.
"""

import numpy as np

from estimator.filters.calibrating.faults.tree import (
    ROOT,
    Found,
    Tree,
    found_in,
    node_with,
    node_without,
    plant,
    tree_of,
)
from estimator.support.arrays import Flags, Floats, Ints
from estimator.support.compiled import in_place, in_place_kernel

_OPENINGS = 6  # first moves from which the search goes on greedily
_LEAST_OPENING = -3.0  # in log weight
_MOST_VISITS = 400
_MOST_HYPOTHESES = 100


def search(
    score: Floats, information: Floats, sigmas: Floats, log_odds: Floats, part: Ints, kept_log_odds: float
) -> Found:
    """Hypotheses that are `kept_log_odds` or more below the best are left out."""
    # Past the limit of visits may come one walk of `node_without`, one of `_explore`, and the nodes that `_rank` adds.
    tree = tree_of(information, sigmas, log_odds, _MOST_VISITS + 2 * len(part) + _MOST_HYPOTHESES + 1)
    _search(tree, sigmas * score, part, np.empty(len(part), bool))
    ranked = np.empty(_MOST_HYPOTHESES, np.int64)
    count = _rank(tree, kept_log_odds, np.empty(tree.filled[0]), ranked)
    return found_in(tree, ranked[:count])


@in_place_kernel
def _search(tree: Tree, score: Floats, part: Ints, closed: Flags) -> None:
    """`closed` is room for `_explore`."""
    plant(tree, score)
    done = tree.best[0]  # the last best that has been explored around
    _explore(tree, part, closed, done)
    while tree.best[0] != done:
        done = tree.best[0]
        for member in range(len(tree.held)):
            if tree.holds[done, member] and tree.filled[0] < _MOST_VISITS:
                _explore(tree, part, closed, node_without(tree, done, member))


@in_place
def _explore(tree: Tree, part: Ints, closed: Flags, base: int) -> None:
    """From each of a few good first moves, which blame different parts, it adds the best candidate while any helps."""
    closed[:] = False
    for _ in range(_OPENINGS):
        opening = -1
        best = _LEAST_OPENING
        for candidate, gain in enumerate(tree.gains[base]):
            if gain > best and not closed[candidate]:
                opening = candidate
                best = gain
        if opening < 0:
            break
        for candidate in range(len(part)):
            closed[candidate] |= part[candidate] == part[opening]
        node = node_with(tree, base, opening)
        further = _largest(tree.gains[node])
        while tree.gains[node, further] > 0.0:
            node = node_with(tree, node, further)
            further = _largest(tree.gains[node])
        if tree.filled[0] > _MOST_VISITS:
            break


@in_place_kernel
def _rank(tree: Tree, kept_log_odds: float, offers: Floats, ranked: Ints) -> int:
    """Fills `ranked` with the best of the visited nodes and of all that hold one more. Returns how many there are.

    Each node but the root holds one more than a visited one. So each of those `offers` the log weight of its best
    move that has not been taken, and the best offer is taken again and again. That makes the nodes that are
    new, and uses up `gains`.
    """
    least = tree.nodes[tree.best[0]]["log_weight"] + kept_log_odds
    for node in range(len(offers)):
        offers[node] = _offer(tree, node)
    count = 0
    root_waits = least < 0.0
    while count < len(ranked):
        base = _largest(offers)
        if root_waits and offers[base] <= 0.0:
            ranked[count] = ROOT
            root_waits = False
        elif offers[base] > least:
            move = _largest(tree.gains[base])
            ranked[count] = node_with(tree, base, move)
            tree.gains[base, move] = -np.inf
            offers[base] = _offer(tree, base)
        else:
            break
        first = 0
        while ranked[first] != ranked[count]:
            first += 1
        count += first == count
    return count


@in_place
def _offer(tree: Tree, node: int) -> float:
    best = -np.inf
    for gain in tree.gains[node]:
        best = max(best, gain)
    return tree.nodes[node]["log_weight"] + best


@in_place
def _largest(values: Floats) -> int:
    """The first place of the largest. NumPy's is slow to compile."""
    place = 0
    for index, value in enumerate(values):
        if value > values[place]:
            place = index
    return place
