"""Which parts deserve a place in the test? Those that one block's innovations point at, each tried alone."""

from typing import NamedTuple

import numpy as np

from estimator.filters.calibrating.faults.parts import KINDS, Signatures, code_of, has_onset
from estimator.filters.calibrating.slow.kalman import INVISIBLE, Innovation
from estimator.support.arrays import Flags, Floats, Ints
from estimator.support.compiled import kernel

_SCREENED = [part for part, kind in KINDS.items() if kind.odds]


class Screened(NamedTuple):
    """All shapes are (part,), for each that the block measures. Times are in epochs of the block."""

    part: Ints
    member: Ints
    first: Floats  # its first measurement
    information: Floats  # of a step there, in 1/ns²
    onset: Floats  # of the step that fits best
    square: Floats  # of that step in σ: Baarda's w-test


class Screen:
    def __init__(self, signatures: Signatures, innovation: Innovation) -> None:
        reaches = [signatures.reach(part) for part in _SCREENED]
        part = np.repeat(_SCREENED, [len(reach.row) for reach in reaches])
        row, member, sign = map(np.concatenate, zip(*reaches, strict=True))
        self._rows = signatures.scene.layout.rows
        code = code_of(part, member)
        order = np.lexsort([-self._rows["mean"][row], code])
        first = np.flatnonzero(np.diff(code[order], prepend=-1))
        self._part = part[order[first]]
        self._member = member[order[first]]
        self._entries = np.append(first, len(order)), row[order], sign[order]
        self._innovation = innovation

    def of(self, residual: Floats) -> Screened:
        weight = self._innovation.weight
        lasting = has_onset(self._part)
        found = _try_onsets(*self._entries, lasting, self._rows, weight @ residual, weight, self._innovation.variance)
        return Screened(self._part, self._member, *found)


@kernel
def _try_onsets(
    edges: Ints,
    row: Ints,
    sign: Floats,
    lasting: Flags,
    rows: np.ndarray,
    score: Floats,
    weight: Floats,
    variance: Floats,
) -> Floats:
    """Each part's entries run back in time, so a step at each onset is the one before with one more row."""
    found = np.zeros((4, len(lasting)))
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
    return found
