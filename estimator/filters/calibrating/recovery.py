"""The one rule for what the fault test cannot explain: restart the component, and raise its noise.

It applies to a component whose channels keep failing the gate. It also applies when more links fail at once than the
test could sort out, and then the clocks are restarted and their noise stays as it is. A restart is a fault that is
taken as certain, with a prior far wider than the disagreement. So no measurement is rejected for ever.
"""

import numpy as np

from estimator.filters.calibrating import faults
from estimator.filters.calibrating.clock import PHASE, RATE
from estimator.filters.calibrating.faults import CANDIDATE, MEMBERS, Part
from estimator.filters.calibrating.layout import NOTHING
from estimator.filters.calibrating.memory import Memory
from estimator.filters.calibrating.model import NEVER, SYSTEM_TIME
from estimator.filters.calibrating.samples import HELD
from estimator.filters.calibrating.screening import USUAL_SIGMAS
from estimator.support.arrays import Flags, Ints

_FAILURES = 4.5  # of one channel, so five in a row. One fault of any kind causes up to three.
_SWAMPING = 8  # links that fail in one epoch, if they are also a third of those measured


def recover(memory: Memory, wanted: Flags) -> bool:
    """Returns whether it has restarted anything. An update must then follow."""
    channels = memory.layout.channels
    link = channels["b"] != SYSTEM_TIME
    now = channels["open"] & (channels["latest"] > memory.epoch - 1)
    failing = wanted & link & memory.tracking["failed"] & (channels["failures"] > 0.0)
    swamped = np.count_nonzero(failing) > max(_SWAMPING, np.count_nonzero(now & link) / 3)
    persistent = wanted & (channels["failures"] >= _FAILURES)
    if swamped:
        blamed = _most_failing_clocks(memory, failing, now & link)
    elif persistent.any():
        failing = channels["open"] & (channels["failures"] >= _FAILURES / 3.0)
        recent = channels["open"] & (memory.epoch - channels["latest"] <= 2.0 * channels["interval"])
        blamed = _culprits(memory, persistent, failing, failing | recent)
    else:
        return False

    held = memory.samples[memory.samples["status"] == HELD]
    restarts = np.zeros(len(blamed), CANDIDATE)
    for restart, (code, own) in zip(restarts, blamed.items(), strict=True):
        part, member = code // MEMBERS, code % MEMBERS - 1
        onset = held["time"][own[held["channel"]]].min(initial=memory.epoch)
        interval = max(float(np.median(channels["interval"][own])), 1.0)
        miss_ns2 = channels["miss_ns2"][own]
        restart["part"], restart["member"], restart["after"], restart["onset"] = part, member, onset - interval, onset
        restart["step_ns2"] = USUAL_SIGMAS**2 * miss_ns2.max()
        if part == Part.CLOCK:
            clock = memory.clocks[member]
            restart["adjustment_ns2"] = clock["step_ns2"]
            restart["ramp_ns2"] = clock["rate_ns2_per_s2"] * memory.model.step_s**2
        if not swamped:
            span = interval + memory.epoch - onset
            _raise_noise(memory, part, member, float(np.median(miss_ns2)), span)
            if part == Part.CLOCK:  # its steps have been reported, and this one is only its noise
                restart["ramp_ns2"] += miss_ns2.max() / span**2
                restart["told"] = 2
    restarts["probability"], restarts["accepted"], restarts["cluster"] = 1.0, True, -1

    cases = memory.cases
    restarted = faults.signs_of(memory.reach, restarts).any(axis=1) & (channels["latest"] != NEVER)
    channels["failures"][restarted] = 0.0
    shown = faults.signs_of(memory.reach, cases.table)[restarted].any(axis=0)
    cases.remove(shown & ~cases.table["absorbed"] & ~cases.table["accepted"])
    cases.add(restarts, memory.start)
    memory.forecaster.densities = memory.noise.densities()
    return True


def _channels_of(memory: Memory, code: int) -> Flags:
    return np.any((memory.reach.code == code) & (memory.reach.sign != 0.0), axis=1)


def _most_failing_clocks(memory: Memory, failing: Flags, measured: Flags) -> dict[int, Flags]:
    """By their codes, the clocks of which at least half the measured links fail, each with those links."""
    a, b = memory.layout.channels["a"], memory.layout.channels["b"]
    bad, every = (np.bincount(np.append(a[own], b[own]), minlength=len(memory.clocks)) for own in (failing, measured))
    clocks = np.flatnonzero((bad > 0) & (2 * bad >= every)).tolist()
    return {int(faults.code_of(Part.CLOCK, each)): failing & ((a == each) | (b == each)) for each in clocks}


def _culprits(memory: Memory, persistent: Flags, failing: Flags, active: Flags) -> dict[int, Flags]:
    """For each persistent channel, the one component that most failing and fewest sound channels have in common.

    Of a clock and its only reference, the clock is blamed. Measurements are what the filter is there to follow.
    """
    blamed = {}
    left = persistent.copy()
    while left.any():
        channel = np.flatnonzero(left)[memory.layout.channels["miss_ns2"][left].argmax()]
        merits = {}
        for code in memory.reach.code[channel, memory.reach.sign[channel] != 0.0].tolist():
            if code % MEMBERS and code // MEMBERS not in (Part.TRANSMITTER, Part.POINT):
                own = _channels_of(memory, code) & active
                merits[code] = np.where(failing, 1.0, -1.0) @ own + 0.5 * (code // MEMBERS == Part.CLOCK)
        code = max(merits, key=merits.__getitem__)
        blamed[code] = _channels_of(memory, code) & failing
        left &= ~blamed[code]
    return blamed


def _raise_noise(memory: Memory, part: int, member: int, miss_ns2: float, span: float) -> None:
    """So far that a miss like the last one, after `span` epochs, is 1σ."""
    layout, model = memory.layout, memory.model
    own = np.array([member])
    if part == Part.CLOCK:
        states: Ints = layout.members["clock"][member, [PHASE, RATE]]
    else:
        states = layout.of("station", own)[:, 1] if part == Part.STATION else layout.own_states(own, 1)
    states = states[states != NOTHING]
    gained = model.gathered[min(round(span), model.longest), layout.states["process"][states], 0, 0]
    memory.noise.raise_to(states, miss_ns2 / max(len(states), 1) / gained)
