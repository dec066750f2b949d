"""The search for the likely hypotheses of hypotheses.py, compiled. Sizes are in units of their priors' σ.

There are too many sets of candidates to try all. It tries what is near the best, and the best without each of its
members. The sets that it visits form a tree, in which each holds one candidate more than its parent. So each adds
just two rows to its parent's Cholesky factor, I + C = L Lᵀ, and two rows u to L⁻¹. Along the way from the root,

    mean = Σ u · (L⁻¹ d)ᵤ         covariance = Σ uᵀ u
"""

from typing import NamedTuple

import numpy as np

from estimator.support.arrays import Flags, Floats, Ints
from estimator.support.compiled import in_place, kernel

_OPENINGS = 6  # first moves from which the search goes on greedily
_LEAST_OPENING = -3.0  # in log weight
_MOST_VISITS = 400
_MOST_HYPOTHESES = 100
_ROOT = 0  # the hypothesis of no fault

_NODE = np.dtype(
    [
        *((name, "i8") for name in ("parent", "candidate")),  # the one that it adds
        ("checksum", "i8"),  # of those that it holds
        ("log_weight", "f8"),
        ("pivot", "f8", 2),  # its two entries on the diagonal of L
        ("whitened", "f8", 2),  # its two of L⁻¹ d
    ]
)


class _Tree(NamedTuple):
    """Arrays are by node, apart from the first four."""

    information: Floats  # C (column, column)
    log_odds: Floats  # (candidate,)
    part: Ints  # (candidate,)
    tally: Ints  # the count of nodes, and the best
    nodes: np.ndarray  # of _NODE
    holds: Flags  # (node, candidate)
    factor: Floats  # (node, 2, column) its rows of Lᵀ, carried on over all columns
    left: Floats  # (node, 3, column) what its candidates leave of d, of C's diagonal, and of C beside the diagonal
    gains: Floats  # (node, candidate) in log weight, from holding that one too


class Found(NamedTuple):
    """Likeliest first."""

    log_weights: Floats  # (hypothesis,)
    holds: Flags  # (hypothesis, candidate)
    terms: Floats  # (term, column) the rows u
    whitened: Floats  # (term,)
    uses: Floats  # (hypothesis, term) 1 for those on its way from the root, and otherwise 0


def search(score: Floats, information: Floats, log_odds: Floats, part: Ints, kept_log_odds: float) -> Found:
    """Hypotheses that are `kept_log_odds` or more below the best are left out."""
    candidates = len(log_odds)
    room = _MOST_VISITS + 2 * candidates + _MOST_HYPOTHESES + 1  # the last walk may pass the limit of visits
    tree = _Tree(
        information=information,
        log_odds=log_odds,
        part=part,
        tally=np.array([1, _ROOT]),
        nodes=np.zeros(room, _NODE),
        holds=np.empty((room, candidates), bool),
        factor=np.empty((room, 2, 2 * candidates)),
        left=np.empty((room, 3, 2 * candidates)),
        gains=np.empty((room, candidates)),
    )
    ranked, *terms = _search(tree, score, kept_log_odds)
    return Found(tree.nodes["log_weight"][ranked], tree.holds[ranked], *terms)


@kernel
def _search(tree: _Tree, score: Floats, kept_log_odds: float) -> tuple[Ints, Floats, Floats, Floats]:
    held = np.zeros(len(tree.part), np.bool_)  # room for one set, as is the next
    closed = np.zeros(len(tree.part), np.bool_)
    _plant(tree, score)
    _explore(tree, np.int64(_ROOT), held, closed)
    done = _ROOT
    while tree.tally[1] != done:
        done = tree.tally[1]
        for member in range(len(held)):
            if tree.holds[done, member] and tree.tally[0] < _MOST_VISITS:
                _explore(tree, _without(tree, done, member, held), held, closed)
    ranked = np.empty(_MOST_HYPOTHESES, np.int64)
    ranked = ranked[: _rank(tree, kept_log_odds, ranked, held, np.empty(tree.tally[0], np.int64))]

    first_term = np.zeros(tree.tally[0], np.int64)  # by node
    count = _number_terms(tree.nodes, ranked, first_term)
    terms = np.zeros((count, len(score)))
    whitened = np.zeros(count)
    uses = np.zeros((len(ranked), count))
    _invert(tree, first_term, terms, whitened)
    for hypothesis, node in enumerate(ranked):
        while node != _ROOT:
            uses[hypothesis, first_term[node]] = uses[hypothesis, first_term[node] + 1] = 1.0
            node = tree.nodes[node]["parent"]
    return ranked, terms, whitened, uses


@in_place
def _plant(tree: _Tree, score: Floats) -> None:
    for column in range(len(score)):
        tree.holds[_ROOT, column // 2] = False
        tree.left[_ROOT, 0, column] = score[column]
        tree.left[_ROOT, 1, column] = tree.information[column, column]
        tree.left[_ROOT, 2, column] = tree.information[column, column ^ 1]
    _set_gains(tree, np.int64(_ROOT))


@in_place
def _explore(tree: _Tree, base: int, held: Flags, closed: Flags) -> None:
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
        for candidate, part in enumerate(tree.part):
            closed[candidate] |= part == tree.part[opening]
        node = _with(tree, base, opening, held)
        further = _largest(tree.gains[node])
        while tree.gains[node, further] > 0.0:
            node = _with(tree, node, further, held)
            further = _largest(tree.gains[node])
        if tree.tally[0] > _MOST_VISITS:
            break


@in_place
def _rank(tree: _Tree, kept_log_odds: float, ranked: Ints, held: Flags, move: Ints) -> int:
    """Fills `ranked` with the best of the visited nodes and of all that hold one more. Returns how many there are.

    Each node but the root is one more than a visited one, so the best `move` that is left is taken again and again.
    """
    least = tree.nodes[tree.tally[1]]["log_weight"] + kept_log_odds
    for node in range(len(move)):
        move[node] = _largest(tree.gains[node])
    count = 0
    root_waits = least < 0.0
    while count < len(ranked):
        base = -1
        best = 0.0 if root_waits else least
        for node, candidate in enumerate(move):
            if tree.nodes[node]["log_weight"] + tree.gains[node, candidate] > best:
                base = node
                best = tree.nodes[node]["log_weight"] + tree.gains[node, candidate]
        if base >= 0:
            ranked[count] = _with(tree, base, move[base], held)
            tree.gains[base, move[base]] = -np.inf
            move[base] = _largest(tree.gains[base])
        elif root_waits:
            ranked[count] = _ROOT
            root_waits = False
        else:
            break
        first = 0
        while ranked[first] != ranked[count]:
            first += 1
        count += first == count
    return count


@in_place
def _largest(values: Floats) -> int:
    """The first place of the largest. NumPy's is slow to compile."""
    place = 0
    for index, value in enumerate(values):
        if value > values[place]:
            place = index
    return place


@in_place
def _find(tree: _Tree, held: Flags) -> tuple[int, int]:
    """The node that holds just these, or −1, and their checksum."""
    checksum = 0
    for candidate in range(len(held)):
        checksum += held[candidate] * (candidate + 1) ** 3
    for node in range(tree.tally[0]):
        if tree.nodes[node]["checksum"] == checksum:
            same = True
            for candidate in range(len(held)):
                same &= tree.holds[node, candidate] == held[candidate]
            if same:
                return node, checksum
    return -1, checksum


@in_place
def _without(tree: _Tree, node: int, member: int, held: Flags) -> int:
    """It grows from the longest start of its candidates that has been visited."""
    for candidate in range(len(held)):
        held[candidate] = tree.holds[node, candidate] and candidate != member
    stop = len(held)
    while _find(tree, held)[0] < 0:
        stop -= 1
        while not held[stop]:
            stop -= 1
        held[stop] = False
    found = _find(tree, held)[0]
    for candidate in range(stop, len(held)):
        if tree.holds[node, candidate] and candidate != member:
            found = _with(tree, found, candidate, held)
    return found


@in_place
def _with(tree: _Tree, parent: int, candidate: int, held: Flags) -> int:
    """The node that holds this candidate too. It is made if it is new."""
    for other in range(len(held)):
        held[other] = tree.holds[parent, other] or other == candidate
    node, checksum = _find(tree, held)
    if node >= 0:
        return node
    node = tree.tally[0]
    tree.tally[0] += 1
    for other in range(len(held)):
        tree.holds[node, other] = held[other]
    own = tree.nodes[node]
    own["parent"] = parent
    own["candidate"] = candidate
    own["checksum"] = checksum
    own["log_weight"] = tree.nodes[parent]["log_weight"] + tree.gains[parent, candidate]
    if own["log_weight"] > tree.nodes[tree.tally[1]]["log_weight"]:
        tree.tally[1] = node
    _eliminate(tree, node)
    _set_gains(tree, node)
    return node


@in_place
def _eliminate(tree: _Tree, node: int) -> None:
    """Two more steps of Cholesky's method, on the columns of its candidate."""
    own = tree.nodes[node]
    before = tree.left[own["parent"]]
    after = tree.left[node]
    for half in range(2):
        column = 2 * own["candidate"] + half
        row = tree.factor[node, half]
        for other in range(len(row)):
            row[other] = tree.information[column, other]
        earlier = node
        while earlier != _ROOT:
            for source in tree.factor[earlier, : half if earlier == node else 2]:
                _subtract(row, source[column], source)
            earlier = tree.nodes[earlier]["parent"]
        pivot = own["pivot"][half] = np.sqrt(1.0 + max(row[column], 0.0))
        whitened = own["whitened"][half] = before[0, column] / pivot
        for other in range(len(row)):
            row[other] /= pivot
        for other in range(len(row)):
            after[0, other] = before[0, other] - row[other] * whitened
            after[1, other] = before[1, other] - row[other] ** 2
            after[2, other] = before[2, other] - row[other] * row[other ^ 1]
        before = after


@in_place
def _subtract(row: Floats, factor: float, source: Floats) -> None:
    if factor:  # most candidates share no measurement
        for column in range(len(row)):
            row[column] -= factor * source[column]


@in_place
def _set_gains(tree: _Tree, node: int) -> None:
    """The formula of hypotheses.py, on what is left of each candidate's two columns."""
    left = tree.left[node]
    for candidate in range(len(tree.part)):
        step = 2 * candidate
        shared = left[2, step]
        first = 1.0 + max(left[1, step], 0.0)
        second = 1.0 + max(left[1, step + 1] - shared**2 / first, 0.0)
        ramp_score = left[0, step + 1] - shared / first * left[0, step]
        ratio = 0.5 * (left[0, step] ** 2 / first + ramp_score**2 / second - np.log(first * second))
        tree.gains[node, candidate] = -np.inf if tree.holds[node, candidate] else ratio + tree.log_odds[candidate]


@in_place
def _number_terms(nodes: np.ndarray, ranked: Ints, first_term: Ints) -> int:
    """Only nodes on the way to a `ranked` one get terms. Returns their count."""
    first_term[:] = -1
    count = 0
    for node in ranked:
        while node != _ROOT and first_term[node] < 0:
            first_term[node] = count
            count += 2
            node = nodes[node]["parent"]
    return count


@in_place
def _invert(tree: _Tree, first_term: Ints, terms: Floats, whitened: Floats) -> None:
    """Forward substitution, uᵢ = (eᵢ − Σⱼ Lᵢⱼ uⱼ) / Lᵢᵢ. A parent comes before its children."""
    for node, first in enumerate(first_term):
        own = tree.nodes[node]
        for half in range(2 * (first >= 0)):
            column = 2 * own["candidate"] + half
            term = terms[first + half]
            term[column] = 1.0
            earlier = node
            while earlier != _ROOT:
                for other in range(half if earlier == node else 2):
                    _subtract(term, tree.factor[earlier, other, column], terms[first_term[earlier] + other])
                earlier = tree.nodes[earlier]["parent"]
            for other in range(len(term)):
                term[other] /= own["pivot"][half]
            whitened[first + half] = own["whitened"][half]
