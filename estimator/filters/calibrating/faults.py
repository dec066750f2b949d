"""The fault modes, their signatures and priors, and the screening that proposes candidates for the fault test.

A candidate is a possible fault of one component from one onset. Its signature g is what a unit of it adds to the normal
points, and its effect is what a unit adds to the states.

Screening tries each component alone, with a step at each onset. This is the w-test of Baarda (1968). With the score d =
gᵀS⁻¹ν and the information J = gᵀS⁻¹g, the estimated step is d / J, and its significance is z² = d² / J.

A new fault mode needs a `Component`, a rate in `_ONSETS_PER_HOUR`, and a line in `incidence_of` and in
`affected_states`.
"""

from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from estimator.filters.calibrating.hypotheses import NEGLIGIBLE_PROBABILITY, WIDENING_SIGMAS
from estimator.filters.calibrating.layout import NOTHING, Layout
from estimator.filters.calibrating.matrices import ROUNDING
from estimator.filters.calibrating.model import PHASE, RATE, SYSTEM_TIME, Kind
from estimator.support.arrays import Flags, Floats, Ints, joined
from estimator.support.compiled import in_place, in_place_kernel, kernel

# --- Fault modes and their signatures.


EVERY = -1  # the member number that means all components of one kind together
MEMBERS = 2**32  # more than any member number, so that `code_of` is unique


class Component(IntEnum):
    """The kind of component that fails. A member number says which one."""

    CLOCK = 0  # the member is a satellite
    TRANSMITTER = 1  # the member is a satellite
    STATION = 2  # the member is a station
    LINK = 3  # from here on the member is a channel
    RECEIVER = 4
    TRACK = 5  # an error of a whole track. This and the next are outliers, not failures of a component.
    POINT = 6  # an error of one normal point


_RAMP_FAMILIES: dict[int, str] = {Component.TRANSMITTER: "transmitter_ramp", Component.STATION: "station_ramp"}
AS_SUSPECT, AS_CERTAIN = 1, 2  # how a candidate has been reported; zero if it has not

CANDIDATE = np.dtype(
    [
        *((name, "i8") for name in ("part", "member")),
        ("after", "f8"),  # the time of the last measurement that did not show it
        ("onset", "f8"),  # the time of the first measurement that shows it, in epochs
        ("log_odds", "f8"),  # the logarithm of its prior odds
        ("step_ns2", "f8"),  # the prior variance of its step
        ("ramp_ns2", "f8"),  # the prior variance of its ramp, which is in ns per epoch
        ("adjustment_ns2", "f8"),  # the variance of routine adjustments before the onset; zero if there can be none
        ("probability", "f8"),  # its posterior probability
        ("square", "f8"),  # its z², as in hypotheses.Posterior
        ("serial", "i8"),  # a unique number, by which the smoother identifies it
        ("cluster", "i8"),  # a number that it shares with the candidates that compete with it
        ("reported", "i1"),  # zero, AS_SUSPECT or AS_CERTAIN
        ("accepted", "?"),  # whether the test has decided that it is real
        ("counted", "?"),  # whether noise adaptation has taken it into account
        ("absorbed", "?"),  # whether an update has used measurements that show it
    ],
    align=True,
)


class Incidence(NamedTuple):
    """The components whose faults show in each channel, and with which sign.

    Both arrays are (channel, way), where a way is one of the ten lines of `incidence_of`. An unused way has the sign
    zero.
    """

    code: Ints
    sign: Floats


@in_place
def code_of(part: Any, member: Any) -> Any:
    """One number for a component. It takes numbers or arrays."""
    return part * MEMBERS + member + 1


@in_place
def is_one_clock(candidates: Any) -> Any:
    """Whether a candidate, or each of an array, is a fault of a single clock."""
    return (candidates["part"] == Component.CLOCK.value) & (candidates["member"] != EVERY)


def accepted_candidates(count: int) -> np.ndarray:
    """Blank candidates for faults that are certain without a test, and so belong to no cluster."""
    table = np.zeros(count, CANDIDATE)
    table["probability"], table["accepted"], table["cluster"] = 1.0, True, -1
    return table


def size_priors(candidates: np.ndarray) -> Floats:
    """(candidate, 2) the prior variances of the step and of the ramp."""
    return np.column_stack([candidates["step_ns2"], candidates["ramp_ns2"]])


def incidence_of(channels: np.ndarray) -> Incidence:
    a, b, kind, station = (channels[name] for name in ("a", "b", "kind", "station"))
    number = np.arange(len(channels))
    link, receiver, downlink = 1.0 * (b != SYSTEM_TIME), 1.0 * (kind == Kind.RECEIVER), 1.0 * (station >= 0)
    own = np.where(link, Component.LINK, np.where(receiver, Component.RECEIVER, Component.TRACK))
    ways = [
        (code_of(Component.CLOCK, a), link + receiver - downlink),
        (code_of(Component.CLOCK, b), -link),
        (code_of(Component.CLOCK, EVERY), receiver - downlink),
        (code_of(Component.TRANSMITTER, a), -downlink),
        (code_of(Component.TRANSMITTER, EVERY), -downlink),
        (code_of(Component.STATION, station), downlink),
        (code_of(Component.STATION, EVERY), downlink),
        (code_of(Component.RECEIVER, EVERY), receiver),
        (code_of(own, number), 1.0),
        (code_of(Component.POINT, number), 1.0),  # this must be last, because screening tries it for each point alone
    ]
    incidence = Incidence(np.empty((len(channels), len(ways)), np.int64), np.empty((len(channels), len(ways))))
    for way, (code, sign) in enumerate(ways):
        incidence.code[:, way] = code
        incidence.sign[:, way] = sign * channels["open"]
    return incidence


def signs_of(incidence: Incidence, candidates: np.ndarray) -> Floats:
    """(channel, candidate) the sign with which each candidate shows in each channel."""
    signs = np.zeros((len(incidence.code), len(candidates)))
    _add_signs(incidence, code_of(candidates["part"], candidates["member"]), signs)
    return signs


@in_place_kernel
def _add_signs(incidence: Incidence, codes: Ints, signs: Floats) -> None:
    for channel in range(len(signs)):
        for way in range(incidence.code.shape[1]):
            for k in range(len(codes) if incidence.sign[channel, way] else 0):
                if codes[k] == incidence.code[channel, way]:
                    signs[channel, k] += incidence.sign[channel, way]


@kernel
def fault_signatures(incidence: Incidence, points: np.ndarray, candidates: np.ndarray, start: int) -> Floats:
    """(point, 2 × candidate) what a unit step, and a ramp of one unit per epoch, add to each normal point.

    An absorbed fault has already changed the states at the block's `start`, and shows through them. Its only direct
    signature is the further growth of a ramp that has no state. If a fault begins within a point, the point's samples
    are assumed to be evenly spaced.
    """
    columns = np.zeros((len(points), 2 * len(candidates)))
    for k, candidate in enumerate(candidates):
        code = code_of(candidate["part"], candidate["member"])
        onset = candidate["onset"]
        if candidate["absorbed"] and (candidate["part"] == Component.CLOCK or candidate["part"] == Component.POINT):
            continue
        for row, point in enumerate(points):
            sign = 0.0
            for way in range(incidence.code.shape[1]):
                sign += incidence.sign[point["channel"], way] * (incidence.code[point["channel"], way] == code)
            if not (sign and point["count"]):
                continue
            if candidate["absorbed"]:
                columns[row, 2 * k + 1] = sign * (point["time"] - start)
            elif candidate["part"] == Component.POINT:
                columns[row, 2 * k] = point["first"] <= onset <= point["last"]
            elif point["first"] >= onset:
                columns[row, 2 * k] = sign
                columns[row, 2 * k + 1] = sign * (point["time"] - onset)
            elif point["last"] >= onset:
                since = point["last"] - onset
                fraction = (since / (point["last"] - point["first"]) * (point["count"] - 1.0) + 1.0) / point["count"]
                columns[row, 2 * k] = sign * fraction
                columns[row, 2 * k + 1] = sign * fraction * since / 2.0
    return columns


def members_of(layout: Layout, part: int, member: int) -> Ints:
    """The member numbers that a fault involves, with EVERY expanded."""
    if member != EVERY:
        return np.array([member])
    if part == Component.RECEIVER:
        return np.flatnonzero(layout.channels["open"] & (layout.channels["kind"] == Kind.RECEIVER))
    return np.flatnonzero(layout.members["station" if part == Component.STATION else "clock"][:, 0])


def add_ramp_states(layout: Layout, part: int, member: int) -> tuple[str, Ints, Ints]:
    """Give ramp states to the components of a fault that have none. Returns the family, members and new states."""
    family = _RAMP_FAMILIES.get(part, "channel_ramp")
    members = members_of(layout, part, member)
    return family, members, layout.add(family, members[layout.of(family, members)[:, 0] == NOTHING]).ravel()


def affected_states(layout: Layout, part: int, member: int) -> tuple[Ints, Floats]:
    """The states that a unit step of this component changes, and by how much."""
    members = members_of(layout, part, member)
    if part == Component.TRANSMITTER and not layout.members["receiver"].any():
        return layout.members["offset"][members, 0], np.ones(len(members))
    if part == Component.TRANSMITTER:
        # A receiver sees a fraction of the offset, but a transmitter's fault must not reach it. Its own bias cancels
        # that fraction.
        receivers = members_of(layout, Component.RECEIVER, EVERY)
        receivers = receivers[np.isin(layout.channels["a"][receivers], members)]
        states = np.append(layout.of("offset", members)[:, 0], layout.own_states(receivers))
        return states, np.repeat([1.0, -layout.model.offset_on_board], [len(members), len(receivers)])
    if part <= Component.STATION:
        states = layout.of("clock" if part == Component.CLOCK else "station", members)[:, 0]
    else:
        states = layout.own_states(members[: len(members) * (part != Component.POINT)])
    return states, np.ones(len(states))


def effects_of(layout: Layout, candidates: np.ndarray, start: int) -> Floats:
    """(state, 2 × candidate) the change of the states at the block's `start` that equals each fault after its onset."""
    effects = np.zeros((len(layout.states), 2 * len(candidates)))
    for k, (part, member, onset) in enumerate(candidates[["part", "member", "onset"]].tolist()):
        if part == Component.CLOCK:
            clocks = layout.members["clock"][slice(None) if member == EVERY else member]
            effects[clocks[..., PHASE], 2 * k : 2 * k + 2] = 1.0, start - onset
            effects[clocks[..., RATE], 2 * k + 1] = 1.0 / layout.model.step_s
        elif part != Component.POINT:
            states, sizes = affected_states(layout, part, member)
            effects[states, 2 * k : 2 * k + 2] = sizes[:, None] * [1.0, start - onset]
    effects[NOTHING] = 0.0
    return effects


# --- Screening.


# The assumed fault rates of one component, and of all components of a kind at once. A clock's adjustments are added to
# its rate. GPS commits to 1e-5 satellite faults per hour, and the other rates are chosen: other hardware is taken to be
# ten times more reliable. A fault of all receivers is spoofing. In downlinks, a fault of all transmitters or all
# stations looks like one of all clocks. Their rate is so low that they are blamed only if receivers rule out the
# clocks.
_ONSETS_PER_HOUR = {
    Component.CLOCK: (1e-5, 1e-6),
    Component.TRANSMITTER: (1e-6, 1e-13),
    Component.STATION: (1e-6, 1e-13),
    Component.LINK: (1e-6, 0.0),
    Component.RECEIVER: (1e-6, 1e-4),
    Component.TRACK: (0.0, 0.0),
    Component.POINT: (0.0, 0.0),
}

_RATES = np.array(list(_ONSETS_PER_HOUR.values()))
_FREQUENCY_FAULTS = 0.1  # the prior odds of a clock's frequency fault, relative to those of a step (chosen)
_RARE_OUTLIERS = 1e-5  # the assumed fraction of outlying samples or tracks, before any have been seen (chosen)
# Added to the count of samples, so that one early outlier does not make them seem common (chosen).
CLEAN_SAMPLES = 1000.0
# The size of a gross error, in σ (chosen). A fault with no assumed size has this prior, in σ of its own estimate. A
# ramp reaches that size in an hour.
GROSS_SIGMAS = 10.0
SUSPECT_PROBABILITY = 0.005  # from this probability on, a component is named as a suspect (chosen)
_HARMLESS_SIGMAS = 4.0  # a smaller fault does little harm, so it is kept only while it is a suspect (chosen)
# A slow fault shows little in any one block. A candidate above the first significance is therefore opened whatever its
# odds. It stays on probation, which means that it only collects evidence, while it is above the second (chosen).
PROBATION_SIGMAS = 2.7, 2.0
LONGEST_HOURS = 12.0  # the longest that a fault stays open. In that time a satellite passes several other stations.
_MOST_NEW = 24  # candidates in one round of screening, which limits the work (chosen)
_NO_INFORMATION = 1e-30  # stands for J = 0, for a step that no normal point shows

# The outliers seen so far on one kind of channel. The last field is Σ ln(size²).
OUTLIERS = np.dtype([(name, "f8") for name in ("samples", "count", "log_ns2")])


class FaultContext(NamedTuple):
    """The parts of the filter's state that the prior odds of a fault depend on."""

    incidence: Incidence
    channels: np.ndarray
    clocks: np.ndarray
    outliers: np.ndarray
    worst_gate_ns2: Floats  # (satellite,) as in output.SATELLITE_STATS; infinite if no sample has passed the gate
    frequency_step_ns2: Floats  # (satellite,) the variance of an adjustment's frequency step, in ns per epoch
    step_s: float
    sole_station: bool  # whether one station is the only reference


@in_place
def is_worth_keeping(probability: Any, square: Any, unseen: Any) -> Any:
    """Whether a candidate with this probability and z² should stay open. It takes numbers or arrays.

    An adjustment is `unseen` if no measurement has shown its size, as when a first comparison of clocks has absorbed
    it. It would then bias other clocks too, and only its candidate can remove that bias when a loop of links closes.
    """
    return (probability > SUSPECT_PROBABILITY) | (
        (probability > NEGLIGIBLE_PROBABILITY) & (unseen | (square > _HARMLESS_SIGMAS**2))
    )


def propose(
    context: FaultContext, points: np.ndarray, weight: Floats, solved: Floats, held: Flags, known: np.ndarray, mode: int
) -> np.ndarray:
    """Screen for candidates that are not yet `known`. It also updates the time at which each clock was `checked`.

    `weight` is S⁻¹, and `solved` is S⁻¹ν. A clock, link or receiver that shows in `held` points is tried only with its
    onset at one of those. `mode` is a sum of the flags ONLY_HELD and WHOLE_BLOCK.
    """
    order = np.argsort(points["time"], kind="stable")
    new, count = _screen(context, points, order, weight, solved, held, known, mode)
    if not count:
        return new[:0]
    new = new[:count]
    # A large fault inflates the z² of every component. Only those that explain a tenth of it are proposed, and the
    # others wait for the next round.
    if not mode & ONLY_HELD and (largest := new["square"].max()) > 10.0 * GROSS_SIGMAS**2:
        new = new[new["square"] > largest / 10.0]
    if len(ranked := np.sort(new["probability"][new["probability"] < np.inf])) > _MOST_NEW:
        new = new[new["probability"] >= ranked[-_MOST_NEW] - 1e-6]  # candidates that tie within rounding are all kept
    # An adjustment changes a clock's phase and frequency at once. Until a link is measured, a receiver's fault looks
    # exactly like its clock's, so it needs the same freedom. Any other fault is a step or else a ramp.
    part = new["part"]
    one_receiver = (part == Component.RECEIVER.value) & (new["member"] != EVERY)
    either = (part < Component.TRACK.value) & (part != Component.CLOCK.value) & ~one_receiver
    ramps = new[either]
    ramps["step_ns2"] = 0.0
    new["ramp_ns2"][either] = 0.0
    return joined(new, ramps, _frequency_faults(new))


def _frequency_faults(new: np.ndarray) -> np.ndarray:
    """A frequency-fault candidate for each gross step of a clock that is never adjusted.

    It is a ramp alone, from the last good measurement. If the step b appeared after a gap of T epochs, the prior
    variance of the ramp is (b / T)². Here b² = z² / J, and the step's prior variance is 10² / J.
    """
    new = new[is_one_clock(new) & (new["adjustment_ns2"] == 0.0) & (new["square"] > GROSS_SIGMAS**2)]
    gap = np.maximum(new["onset"] - new["after"], 1.0)
    new["ramp_ns2"] = new["square"] * new["step_ns2"] / (GROSS_SIGMAS * gap) ** 2
    new["step_ns2"] = 0.0
    new["after"] = new["onset"] = new["onset"] - gap
    new["log_odds"] += np.log(_FREQUENCY_FAULTS)
    return new


ONLY_HELD = 1  # only the components that show in held points are tried
WHOLE_BLOCK = 2  # the points are those of an update, so a candidate may go on probation


@kernel
def _screen(
    context: FaultContext,
    points: np.ndarray,
    order: Ints,
    weight: Floats,
    solved: Floats,
    held: Flags,
    known: np.ndarray,
    mode: int,
) -> tuple[np.ndarray, int]:
    """The proposed candidates and their count. Their `probability` holds the posterior log odds of the step alone."""
    code, sign = context.incidence
    ways = code.shape[1]
    stride = max(len(context.channels), len(context.clocks), len(points)) + 1
    for channel in context.channels:
        stride = max(stride, channel["station"] + 2)
    # Build a linked list of the points in which each component shows, from the latest back.
    latest = np.full(len(_RATES) * stride, -1)  # each component's latest entry, point × ways + way
    earlier = np.empty(len(points) * ways, np.int64)
    components = np.empty(len(points) * ways, np.int64)
    count = 0
    for row in order:
        for way in range(ways if points[row]["count"] else 0):
            if sign[points[row]["channel"], way]:
                own = code[points[row]["channel"], way]
                component = own // MEMBERS * stride + (row if way == ways - 1 else own % MEMBERS)
                components[count] = component
                count += latest[component] < 0
                earlier[row * ways + way] = latest[component]
                latest[component] = row * ways + way

    new = np.zeros(count + 2 * len(points), CANDIDATE)
    rows = np.empty(len(points), np.int64)
    signs = np.empty(len(points))
    found = 0
    for component in components[:count]:
        entry, size, any_held = latest[component], 0, False
        own = code[points[entry // ways]["channel"], entry % ways]
        while entry >= 0:
            rows[size], signs[size] = entry // ways, sign[points[entry // ways]["channel"], entry % ways]
            any_held |= held[rows[size]]
            size += 1
            entry = earlier[entry]
        # A clock gets a candidate for each time within the latest epoch at which it has a held sample. Held samples of
        # earlier epochs have been tested already, or other samples showed then that the clock had not stepped.
        part, member = own // MEMBERS, own % MEMBERS - 1
        each_held = any_held and part == Component.CLOCK and member != EVERY
        since, before = -np.inf, np.inf
        while (any_held or not mode & ONLY_HELD) and since < before:
            candidate = new[found]
            candidate["part"], candidate["member"] = part, member
            row, information = _best_onset(
                context, points, rows[:size], signs, weight, solved, held, any_held, before, candidate
            )
            if row < 0 or candidate["onset"] <= since:
                break
            before = candidate["onset"]
            since = np.ceil(before) - 1.0 if each_held else -np.inf if information == _NO_INFORMATION else np.inf
            held_at_onset = 0
            for other in rows[:size]:
                held_at_onset += held[other] and points[other]["first"] == before
            found += _admit_candidate(context, points[row], held_at_onset, information, known, mode, candidate)
            if candidate["adjustment_ns2"] * information > GROSS_SIGMAS**2 / 4.0:
                context.clocks[member]["checked"] = max(context.clocks[member]["checked"], points[rows[0]]["last"])
    return new, found


@in_place
def _best_onset(
    context: FaultContext,
    points: np.ndarray,
    rows: Ints,
    signs: Floats,
    weight: Floats,
    solved: Floats,
    held: Flags,
    any_held: bool,
    before: float,
    candidate: np.void,
) -> tuple[int, float]:
    """Find the likeliest onset earlier than `before`, and set the candidate's times and z². Returns its row and J.

    `rows` are the component's points from the latest back, so each earlier onset adds one point to the sums d and J.
    For one clock, the search stops at the latest held sample or unobservable step. The row is negative if no onset
    qualifies.
    """
    part, member, one_clock = candidate["part"], candidate["member"], is_one_clock(candidate)
    last_seen = context.channels[points[rows[-1]]["channel"]]["last"]
    if part <= Component.TRANSMITTER and member != EVERY:
        last_seen = (
            context.clocks[member]["checked"] if part == Component.CLOCK else context.clocks[member]["last_downlink"]
        )
    score = information = rounding = best_information = 0.0
    onset, best, best_row = np.inf, -np.inf, -1
    for i in range(len(rows)):
        score += signs[i] * solved[rows[i]]
        information += weight[rows[i], rows[i]]
        rounding += 1e-9 * weight[rows[i], rows[i]] + ROUNDING / points[rows[i]]["variance_ns2"]
        for j in range(i):
            information += 2.0 * signs[i] * signs[j] * weight[rows[i], rows[j]]
        onset = min(onset, points[rows[i]]["first"])
        whole = i + 1 == len(rows)
        if onset >= before or not (whole or (part < Component.TRACK and points[rows[i + 1]]["time"] < onset)):
            continue
        at_held = False
        for j in range(i + 1 if any_held and part < Component.TRACK else 0):
            at_held |= held[rows[j]] and points[rows[j]]["first"] == onset
        # The prior odds of a step are proportional to the interval in which it may have happened.
        after = max(last_seen, 0.0) if whole else points[rows[i + 1]]["last"]
        if one_clock and last_seen >= 0.0 and any_held:
            after = min(after, last_seen)
        # The first comparison with a new clock or a new arc cannot show a step, although one may have happened.
        visible = information > rounding
        square = score**2 / information if visible else 0.0
        merit = 0.5 * square + np.log(max(onset - after, 1.0))
        adjusted = one_clock and context.clocks[member]["step_ns2"] > 0.0
        # Noisy downlinks show a fault only some time after its onset, so it need not begin at the held sample.
        downlinks_only = part == Component.TRANSMITTER or part == Component.STATION or part >= Component.TRACK
        tried = (visible or (adjusted and last_seen >= 0.0)) and (at_held or not any_held or downlinks_only)
        if tried and merit > best:
            best, best_row, best_information = merit, rows[i], information if visible else _NO_INFORMATION
            candidate["after"], candidate["onset"], candidate["square"] = min(after, onset), onset, square
            if not visible or (at_held and one_clock):
                break
    return best_row, best_information


@in_place
def _admit_candidate(
    context: FaultContext,
    point: np.void,
    held_at_onset: int,
    information: float,
    known: np.ndarray,
    mode: int,
    candidate: np.void,
) -> bool:
    """Set the candidate's priors and posterior log odds, and return whether it should be tested.

    With k the prior variance of the step times J, the log likelihood ratio is ½ z² k / (1 + k) − ½ ln(1 + k). The prior
    is widened as in hypotheses.py.

    Two faults can cancel in the test of either alone. The likeliest causes of a held sample are therefore tested
    whatever their z²: an outlier, an adjustment of either clock, and a fault of a clock that has several held samples.
    """
    part, member, one_clock = candidate["part"], candidate["member"], is_one_clock(candidate)
    hour = 3600.0 / context.step_s
    gap = min(max(candidate["onset"] - candidate["after"], 1.0), LONGEST_HOURS * hour)
    step_ns2 = GROSS_SIGMAS**2 / information
    ramp_ns2 = step_ns2 / hour**2
    odds = _RATES[part, 1 if member == EVERY else 0] * gap / hour
    if part == Component.STATION and context.sole_station:
        odds = 0.0  # its step looks like one of every clock, and the estimates follow their only reference
    kind = context.channels[point["channel"]]["kind"]
    candidate["adjustment_ns2"] = 0.0
    if one_clock:
        clock = context.clocks[member]
        frequency_step_ns2 = context.frequency_step_ns2[member]
        ramp_ns2 = max(ramp_ns2, frequency_step_ns2)
        if clock["step_ns2"]:
            step_ns2, ramp_ns2 = clock["step_ns2"] + frequency_step_ns2 * gap**2 / 3.0, frequency_step_ns2
            odds += clock["steps_per_epoch"] * gap
            candidate["adjustment_ns2"] = step_ns2 * max(clock["steps_per_epoch"] * gap, 1.0)
    elif part == Component.RECEIVER and member != EVERY:  # the data, and not the prior, must tell it from its clock
        ramp_ns2 = max(ramp_ns2, context.frequency_step_ns2[context.channels[member]["a"]])
    elif part >= Component.TRACK or (part == Component.LINK and kind == Kind.UWP):
        odds, ramp_ns2 = _RARE_OUTLIERS, 0.0
        if part == Component.POINT and point["count"] == 1:  # as frequent and as large as the outliers seen so far
            seen = context.outliers[kind]
            odds += seen["count"] / (seen["samples"] + CLEAN_SAMPLES)
            step_ns2 = np.exp((np.log(step_ns2) + seen["log_ns2"]) / (1.0 + seen["count"]))
    candidate["step_ns2"], candidate["ramp_ns2"], candidate["log_odds"] = step_ns2, ramp_ns2, np.log(min(odds, 1.0))

    square = candidate["square"]
    ratio = max(step_ns2 * information, square - WIDENING_SIGMAS**2)
    evidence = 0.5 * (square * ratio / (1.0 + ratio) - np.log((1.0 + ratio) * ratio / (step_ns2 * information)))
    candidate["probability"] = candidate["log_odds"] + evidence
    unseen = candidate["adjustment_ns2"] > 0.0 and step_ns2 * information < 1.0
    wanted = is_worth_keeping(np.exp(min(candidate["probability"], 0.0)), square, unseen and mode & WHOLE_BLOCK > 0)
    routine = part == Component.POINT or candidate["adjustment_ns2"] > 0.0
    if mode & WHOLE_BLOCK:
        wanted |= square > PROBATION_SIGMAS[0] ** 2 and part < Component.TRACK
    elif part == Component.POINT and point["count"] > 1:
        return False  # only a single sample can be dropped as an outlier
    elif (routine and held_at_onset) or (one_clock and held_at_onset > 1):
        wanted, candidate["probability"] = True, np.inf  # the limit on new candidates does not apply to it
    for other in known:
        if other["part"] == part and other["member"] == member:
            wanted &= abs(other["onset"] - candidate["onset"]) > 1e-6 and part != Component.TRACK
    if wanted and candidate["adjustment_ns2"]:  # the candidate now covers any adjustment before its onset
        context.clocks[member]["checked"] = max(context.clocks[member]["checked"], candidate["onset"])
    return wanted and odds > 0.0
