"""The search for the likely hypotheses of hypotheses.py, compiled. Sizes are in units of their priors' σ.

There are too many sets of candidates to try all. It tries what is near the best, and the best without each of its
members. The sets that it visits form a tree, in which each holds one candidate more than its parent. So each adds
just two rows to its parent's Cholesky factor, I + J = L Lᵀ, and two rows u to L⁻¹. Along the way from the root,

    mean = Σ u · (L⁻¹ d)ᵤ         covariance = Σ uᵀ u
"""

from typing import NamedTuple

import numpy as np

from estimator.support.arrays import Flags, Floats, Ints
from estimator.support.compiled import in_place, in_place_kernel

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
# What the candidates of a node leave of another's step and ramp.
_LEFT = np.dtype(
    [
        *((name, "f8") for name in ("step_score", "ramp_score")),  # of d
        *((name, "f8") for name in ("of_step", "shared", "of_ramp")),  # of J
    ]
)


class _Tree(NamedTuple):
    information: Floats  # (column, column) J, as yet in ns
    sigmas: Floats  # (column,) of the priors
    log_odds: Floats  # (candidate,)
    part: Ints  # (candidate,)
    filled: Ints  # (1,) the count of nodes
    best: Ints  # (1,) the likeliest node
    nodes: np.ndarray  # (node,) of _NODE
    holds: Flags  # (node, candidate)
    factor: Floats  # (node, 2, column) its rows of Lᵀ, carried on over all columns
    left: np.ndarray  # (node, candidate) of _LEFT
    gains: Floats  # (node, candidate) in log weight, from holding that one too
    held: Flags  # (candidate,) room for one set, as is the next
    closed: Flags
    offers: Floats  # (node,) room for `_rank`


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


def search(
    score: Floats, information: Floats, sigmas: Floats, log_odds: Floats, part: Ints, kept_log_odds: float
) -> Found:
    """Hypotheses that are `kept_log_odds` or more below the best are left out."""
    candidates = len(log_odds)
    # Past the limit of visits may come one walk of `_without`, one of `_explore`, and the nodes that `_rank` adds.
    room = _MOST_VISITS + 2 * candidates + _MOST_HYPOTHESES + 1
    tree = _Tree(
        information=information,
        sigmas=sigmas,
        log_odds=log_odds,
        part=part,
        filled=np.array([1]),
        best=np.array([_ROOT]),
        nodes=np.zeros(room, _NODE),
        holds=np.empty((room, candidates), bool),
        factor=np.empty((room, 2, 2 * candidates)),
        left=np.empty((room, candidates), _LEFT),
        gains=np.empty((room, candidates)),
        held=np.empty(candidates, bool),
        closed=np.empty(candidates, bool),
        offers=np.empty(room),
    )
    ranked = np.empty(_MOST_HYPOTHESES, np.int64)
    ranked = ranked[: _search(tree, sigmas * score, kept_log_odds, ranked)]
    last_term = np.zeros(tree.filled[0], np.int64)  # by node
    count = _number_terms(tree.nodes, ranked, last_term)
    found = Found(
        log_weights=tree.nodes["log_weight"][ranked],
        holds=tree.holds[ranked],
        last=last_term[ranked],
        before=np.zeros(count, np.int64),
        terms=np.zeros((count, len(score))),
        whitened=np.zeros(count),
    )
    _invert(tree.nodes, tree.factor, last_term, found.before, found.terms, found.whitened)
    return found


@in_place_kernel
def _search(tree: _Tree, score: Floats, kept_log_odds: float, ranked: Ints) -> int:
    """Returns how many nodes it has put in `ranked`."""
    _plant(tree, score)
    done = tree.best[0]  # the last best that has been explored around
    _explore(tree, done)
    while tree.best[0] != done:
        done = tree.best[0]
        for member in range(len(tree.held)):
            if tree.holds[done, member] and tree.filled[0] < _MOST_VISITS:
                _explore(tree, _without(tree, done, member))
    return _rank(tree, kept_log_odds, ranked)


@in_place
def _scaled(tree: _Tree, row: int, column: int) -> float:
    """An entry of J. Few of its rows are ever read."""
    return tree.sigmas[row] * tree.information[row, column] * tree.sigmas[column]


@in_place
def _plant(tree: _Tree, score: Floats) -> None:
    for candidate, left in enumerate(tree.left[_ROOT]):
        step = 2 * candidate
        left["step_score"] = score[step]
        left["ramp_score"] = score[step + 1]
        left["of_step"] = _scaled(tree, step, step)
        left["shared"] = _scaled(tree, step, step + 1)
        left["of_ramp"] = _scaled(tree, step + 1, step + 1)
        tree.holds[_ROOT, candidate] = False
        tree.gains[_ROOT, candidate] = _log_likelihood_ratio(left) + tree.log_odds[candidate]


@in_place
def _explore(tree: _Tree, base: int) -> None:
    """From each of a few good first moves, which blame different parts, it adds the best candidate while any helps."""
    tree.closed[:] = False
    for _ in range(_OPENINGS):
        opening = -1
        best = _LEAST_OPENING
        for candidate, gain in enumerate(tree.gains[base]):
            if gain > best and not tree.closed[candidate]:
                opening = candidate
                best = gain
        if opening < 0:
            break
        for candidate, part in enumerate(tree.part):
            tree.closed[candidate] |= part == tree.part[opening]
        node = _with(tree, base, opening)
        further = _largest(tree.gains[node])
        while tree.gains[node, further] > 0.0:
            node = _with(tree, node, further)
            further = _largest(tree.gains[node])
        if tree.filled[0] > _MOST_VISITS:
            break


@in_place
def _rank(tree: _Tree, kept_log_odds: float, ranked: Ints) -> int:
    """Fills `ranked` with the best of the visited nodes and of all that hold one more. Returns how many there are.

    Each node but the root holds one more than a visited one. So each of those `offers` the log weight of its best
    move that has not been taken, and the best offer is taken again and again. That makes the nodes that are
    new, and uses up `gains`.
    """
    offers = tree.offers[: tree.filled[0]]
    least = tree.nodes[tree.best[0]]["log_weight"] + kept_log_odds
    for node in range(len(offers)):
        offers[node] = _offer(tree, node)
    count = 0
    root_waits = least < 0.0
    while count < len(ranked):
        base = _largest(offers)
        if root_waits and offers[base] <= 0.0:
            ranked[count] = _ROOT
            root_waits = False
        elif offers[base] > least:
            move = _largest(tree.gains[base])
            ranked[count] = _with(tree, base, move)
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
def _offer(tree: _Tree, node: int) -> float:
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


@in_place
def _find(tree: _Tree) -> tuple[int, int]:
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
def _without(tree: _Tree, node: int, member: int) -> int:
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
            found = _with(tree, found, candidate)
    return found


@in_place
def _with(tree: _Tree, parent: int, candidate: int) -> int:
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
def _eliminate(tree: _Tree, node: int) -> None:
    """Two more steps of Cholesky's method, on the columns of its candidate."""
    own = tree.nodes[node]
    step = 2 * own["candidate"]
    for half in range(2):
        row = tree.factor[node, half]
        for column in range(len(row)):
            row[column] = _scaled(tree, step + half, column)
        earlier = node
        while earlier != _ROOT:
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
def _leave(tree: _Tree, node: int) -> None:
    """What it leaves of every candidate, and so the gain from holding that one too."""
    own = tree.nodes[node]
    for candidate in range(len(tree.part)):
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
    """The formula of hypotheses.py, on two columns."""
    first = 1.0 + max(left["of_step"], 0.0)
    second = 1.0 + max(left["of_ramp"] - left["shared"] ** 2 / first, 0.0)
    ramp_score = left["ramp_score"] - left["shared"] / first * left["step_score"]
    return 0.5 * (left["step_score"] ** 2 / first + ramp_score**2 / second - np.log(first * second))


@in_place_kernel
def _number_terms(nodes: np.ndarray, ranked: Ints, last_term: Ints) -> int:
    """Only nodes on the way to a `ranked` one get terms, in their own order. Returns the count of terms."""
    for node in ranked:
        while node != _ROOT:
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
            while earlier != _ROOT:
                for other in range(half if earlier == node else 2):
                    share = factor[earlier, other, column] / own["pivot"][half]
                    _subtract(terms[term], share, terms[last_term[earlier] - 1 + other])
                earlier = nodes[earlier]["parent"]


@in_place_kernel
def _accumulate(values: Floats, before: Ints) -> None:
    values[0] = 0.0
    for term in range(1, len(values)):
        _subtract(values[term], -1.0, values[before[term]])
