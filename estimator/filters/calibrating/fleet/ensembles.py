"""A linked group's ensemble is a weighted mean of its clocks. As links come and go, ensembles part and join."""

from dataclasses import replace

import numpy as np
from scipy.sparse import coo_array, csr_array

from estimator.filters.calibrating.fleet.bank import Bank
from estimator.filters.calibrating.model.clock import BIAS, RATE
from estimator.filters.calibrating.model.samples import RESOLUTION_NS
from estimator.filters.calibrating.model.sources import Model
from estimator.filters.calibrating.slow.kalman import Belief
from estimator.filters.calibrating.slow.matrices import Entries, Sparse
from estimator.filters.calibrating.slow.states import SHARED, ZERO, States
from estimator.filters.calibrating.slow.views import between
from estimator.support.arrays import Floats, Ints
from estimator.support.symmetric import mirror

_STEADIEST_NS2_PER_S2 = 1e-24  # so that clocks with no noise weigh alike
Terms = tuple[Ints, Ints, Floats]  # new states, old states and coefficients, which broadcast


def shares(model: Model, owner: Ints, clocks: Bank, scales: Floats, steps: np.ndarray | None = None) -> Floats:
    """Of each clock in its ensemble: inversely as the variance of its prediction over a whole block."""
    path = model.paths["clock"]
    gain_ns2 = between(path.outputs[-1:], clocks.covariance, path.outputs[-1:])[0] + scales @ path.variances[:, -1]
    if steps is not None:
        np.add.at(gain_ns2, steps["member"], steps["step_ns2"] + steps["ramp_ns2"] * model.longest**2)
    weight = 1.0 / np.maximum(gain_ns2, RESOLUTION_NS**2)
    return weight / np.bincount(owner, weight)[owner]


def part(states: States, belief: Belief, clocks: Bank, owner: Ints) -> tuple[States, Belief]:
    """`owner` divides the groups. Each part's ensemble is the whole's, plus the mean error of its clocks."""
    size = clocks.mean.shape[1]
    members = np.bincount(owner)
    new = _regrouped(states, owner)
    leaders = new.of("clock")
    changed = leaders[members[leaders] != np.bincount(states.owner)[states.owner[leaders]]]
    copied = new.index("clock", changed, size), states.index("clock", changed, size), np.ones(1)
    matrix = _map(states, new, changed, [copied])
    belief = _mapped(belief, matrix, matrix @ belief.mean)
    with_level = np.append(np.arange(size), BIAS)
    for leader in changed.tolist():
        places = np.append(new.index("clock", np.array([leader]), size), new.index("level", np.array([leader])))
        apart = clocks.covariance[owner == leader].sum(axis=0) / members[leader] ** 2
        belief.covariance[np.ix_(places, places)] += apart[np.ix_(with_level, with_level)]
        if members[leader] == 1:  # its ensemble is all there is to it
            belief.mean[places] += clocks.mean[leader, with_level]
            clocks.mean[leader] = clocks.covariance[leader] = 0.0
    return new, belief


def join(
    old: States, belief: Belief, mixed: Belief, clocks: Bank, owner: Ints, lasting: Floats
) -> tuple[States, Belief]:
    """`owner` joins groups. Each new ensemble has the bias of its largest part, and a weighted mean of their rates.

    What is not known of the difference between two ensembles is, in the share `lasting` (by new owner), the error of
    a link's constant. That stays, and so becomes an error of the satellites' offsets. `mixed` is the belief with the
    open hypotheses in it, which the clocks' own filters take as it is.
    """
    size = clocks.mean.shape[1]
    new = _regrouped(old, owner)
    members = np.bincount(old.owner)
    moved = np.flatnonzero(np.bincount(owner)[owner] != members[old.owner])
    parts = np.unique(old.owner[moved])
    whole = owner[parts]
    before = old.index("clock", parts, size)
    after = new.index("clock", parts, size)
    largest = np.zeros(len(owner), int)
    by_size = np.lexsort([-mixed.covariance[before[:, BIAS], before[:, BIAS]], members[parts]])  # then the best known
    largest[whole[by_size]] = parts[by_size]
    steadiness = 1.0 / (mixed.covariance[before[:, RATE], before[:, RATE]] + _STEADIEST_NS2_PER_S2)
    weights = np.repeat((steadiness / np.bincount(whole, steadiness)[whole])[:, None], size, axis=1)
    weights[:, BIAS] = parts == largest[whole]
    ensembles = _map(old, new, np.unique(whole), [(after, before, weights)])
    mean = ensembles @ belief.mean

    # Each clock gains its old ensemble less its new one, with that difference's covariance.
    with_new = ensembles[np.unique(after)] @ mixed.covariance
    rows = np.searchsorted(np.unique(after), after)
    shared = with_new[rows[:, :, None], before[:, None, :]]
    apart = mixed.covariance[before[:, :, None], before[:, None, :]] - shared - shared.transpose(0, 2, 1)
    apart += (ensembles[np.unique(after)] @ with_new.T)[rows[:, :, None], rows[:, None, :]]
    apart[:, BIAS, BIAS + 1 :] = apart[:, BIAS + 1 :, BIAS] = 0.0
    own = np.searchsorted(parts, old.owner[moved])
    clocks.mean[moved] += (mixed.mean[before] - (ensembles @ mixed.mean)[after])[own]
    clocks.covariance[moved] += apart[own]

    difference = np.hstack([old.index("clock", moved), old.index("clock", largest[owner[moved]])])
    share = np.sqrt(lasting[owner[moved], None]) * [1.0, -1.0]
    offsets = _sparse(ensembles.shape, [(new.index("offset", moved), difference, share)])
    return new, replace(_mapped(belief, ensembles + offsets, mean), sensitivity=ensembles @ belief.sensitivity)


def _regrouped(old: States, owner: Ints) -> States:
    new = States(owner=owner)
    leaders = np.unique(owner[old.has("clock", np.arange(len(owner)))])
    for family, members in old.members.items():
        new.add(family, leaders if family in SHARED else members, old.places[family].shape[1])
    return new


def _map(old: States, new: States, changed: Ints, clocks: list[Terms]) -> csr_array:
    """Every state as it was, but for the `changed` ensembles. Their level starts again from their bias."""
    entries = [(np.array([ZERO]), np.array([ZERO]), np.zeros(1)), *clocks]
    level = np.zeros(new.count, int)
    level[new.index("clock", changed)] = new.index("level", changed)
    entries += [
        (level[rows[:, :1]], columns[:, :1], np.broadcast_to(each, rows.shape)[:, :1]) for rows, columns, each in clocks
    ]
    for family, members in new.members.items():
        same = np.setdiff1d(members, changed) if family in SHARED else members
        size = new.places[family].shape[1]
        entries.append((new.index(family, same, size), old.index(family, same, size), np.ones(1)))
    return _sparse((new.count, old.count), entries)


def _sparse(shape: tuple[int, ...], entries: list[Terms]) -> csr_array:
    rows, columns, values = (
        np.concatenate([each.ravel() for each in column])
        for column in zip(*(np.broadcast_arrays(*entry) for entry in entries), strict=True)
    )
    return coo_array((values, (rows, columns)), shape).tocsr()


def _mapped(belief: Belief, matrix: csr_array, mean: Floats) -> Belief:
    entries = matrix.tocoo()
    own = Entries(entries.row.astype(np.int64), entries.col.astype(np.int64), entries.data)
    covariance = Sparse.of(own, matrix.shape).around(belief.covariance)
    mirror(covariance)
    return Belief(mean, covariance, matrix @ belief.diffuse, matrix @ belief.sensitivity)
