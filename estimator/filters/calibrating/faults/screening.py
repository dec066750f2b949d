"""Which parts deserve a place in the test? Those that one block's innovations point at, each tried alone."""

from typing import NamedTuple

import numpy as np

from estimator.filters.calibrating.faults.parts import EVERY, KINDS, Signatures, code_of, has_onset
from estimator.filters.calibrating.slow.equations import NONE
from estimator.filters.calibrating.slow.kalman import INVISIBLE, Innovation
from estimator.support.arrays import Flags, Floats, Ints
from estimator.support.compiled import in_place_kernel

_SCREENED = [part for part, kind in KINDS.items() if kind.odds]


class Screened(NamedTuple):
    """All shapes are (part,), for each that the block measures. Times are in epochs of the block."""

    part: Ints
    member: Ints
    first: Floats  # its first measurement
    information: Floats  # of a step there, in 1/ns²
    onset: Floats  # of the step that fits best
    square: Floats  # of that step in σ: Baarda's w-test


def _entries_of(signatures: Signatures) -> tuple[Ints, Ints, Ints, Floats]:
    """(entry,) each part and member, a row that it shows in, and the sign there."""
    everyone = np.full(len(signatures.scene.layout.rows), EVERY)
    ways = []  # a part, and by row its member and sign
    for part in _SCREENED:
        ways += [(part, members, (members != NONE) * sign) for members, sign in signatures.reach(part)]
        if KINDS[part].odds_of_every:
            ways.append((part, everyone, signatures.signs(part, EVERY)))
    parts, members, signs = map(np.array, zip(*ways, strict=True))
    way, row = signs.nonzero()
    return parts[way], members[way, row], row, signs[way, row]


class Screen:
    def __init__(self, signatures: Signatures, innovation: Innovation) -> None:
        self._rows = signatures.scene.layout.rows
        self._innovation = innovation
        part, member, row, sign = _entries_of(signatures)
        code = code_of(part, member)
        order = np.lexsort([-self._rows["mean"][row], code])
        begins = np.ones(len(order) + 1, bool)
        begins[1:-1] = code[order[1:]] != code[order[:-1]]
        edges = begins.nonzero()[0]
        self._part = part[order[edges[:-1]]]
        self._member = member[order[edges[:-1]]]
        self._entries = edges, row[order], sign[order], has_onset(self._part)

    def of(self, residual: Floats) -> Screened:
        weight = self._innovation.weight
        found = np.zeros((4, len(self._part)))
        _try_onsets(*self._entries, self._rows, weight @ residual, weight, self._innovation.variance, found)
        return Screened(self._part, self._member, *found)


@in_place_kernel
def _try_onsets(
    edges: Ints,
    row: Ints,
    sign: Floats,
    lasting: Flags,
    rows: np.ndarray,
    score: Floats,
    weight: Floats,
    variance: Floats,
    found: Floats,
) -> None:
    """Each part's entries run back in time, so a step at each onset is the one before with one more row.

    `found` (4, part) gets the last four fields of Screened.
    """
    for part in range(len(lasting)):
        own_score = information = raw = 0.0
        onset = np.inf
        for entry in range(edges[part], edges[part + 1]):
            own_score += sign[entry] * score[row[entry]]
            information += weight[row[entry], row[entry]]
            raw += 1.0 / variance[row[entry]]
            for later in range(edges[part], entry):
                information += 2.0 * sign[entry] * sign[later] * weight[row[entry], row[later]]
            onset = min(onset, rows[row[entry]]["first"])
            visible = information > INVISIBLE * raw
            whole = entry + 1 == edges[part + 1]
            if whole:
                found[0, part] = onset
                found[1, part] = information * visible
            apart = whole or (lasting[part] and rows[row[entry + 1]]["mean"] < onset)
            if apart and visible and own_score**2 > found[3, part] * information:
                found[2, part] = onset
                found[3, part] = own_score**2 / information
