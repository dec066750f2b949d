"""Which faults deserve a place in the test, and their priors.

Each component is tried alone, with a step at each onset: Baarda's w-test. With the signature g, the score d = gᵀS⁻¹ν
and the information J = gᵀS⁻¹g, the step that fits best is d / J, and its significance is z² = d² / J.
"""

from typing import Any, NamedTuple

import numpy as np

from estimator.filters.calibrating.faults import CANDIDATE, EVERY, MEMBERS, Part, Reach
from estimator.filters.calibrating.hypotheses import CONCEIVABLE, WIDENING_SIGMAS
from estimator.filters.calibrating.inbox import joined
from estimator.filters.calibrating.matrices import ROUNDING
from estimator.filters.calibrating.model import Kind
from estimator.support.arrays import Flags, Floats, Ints
from estimator.support.compiled import in_place, kernel

# The assumed rate of faults of one component, and of all components of a kind at once. For a clock, its adjustments
# come on top. GPS commits to 1e-5 satellite faults an hour, and other hardware is taken to be ten times more reliable.
# All receivers at once is spoofing. To downlinks, all transmitters or all stations look just like all clocks, so they
# are given so low a rate that they are blamed only if receivers clear the clocks.
_ONSETS_PER_HOUR = {
    Part.CLOCK: (1e-5, 1e-6),
    Part.TRANSMITTER: (1e-6, 1e-13),
    Part.STATION: (1e-6, 1e-13),
    Part.LINK: (1e-6, 0.0),
    Part.RECEIVER: (1e-6, 1e-4),
    Part.TRACK: (0.0, 0.0),
    Part.POINT: (0.0, 0.0),
}

_RATES = np.array(list(_ONSETS_PER_HOUR.values()))
_RARE_OUTLIERS = 1e-5  # the fraction of samples, or of tracks, that is assumed to be wrong until more have been seen
CLEAN_SAMPLES = 1000.0  # are counted beforehand, so that one early outlier does not make them seem common
USUAL_SIGMAS = 10.0  # a fault with no assumed size is taken to be this many σ of its estimate, or to ramp so in an hour
SUSPECT = 0.005  # a component is named among the suspects from this probability on
_HARMLESS_SIGMAS = 4.0  # a smaller fault does little harm, so it is kept only while it is a suspect
# A slow fault shows little in any one block. So a candidate is opened at the first of these significances, in σ,
# whatever its odds, and stays on probation while it is above the second.
PROBATION_SIGMAS = 2.7, 2.0
LONGEST_HOURS = 12.0  # for which a fault stays open. In that time a satellite meets several other stations.
_MOST_NEW = 24  # in one round
_INVISIBLE = 1e-30  # stands for the information on a step that no normal point shows

# The outliers seen so far on one kind of channel. The last field is Σ ln(size²).
OUTLIERS = np.dtype([(name, "f8") for name in ("samples", "count", "log_ns2")])


class Context(NamedTuple):
    """What the filter knows that bears on the odds of a fault."""

    reach: Reach
    channels: np.ndarray
    clocks: np.ndarray
    outliers: np.ndarray
    blind_ns2: Floats  # (satellite,) as in watch.FOLLOWED; infinite if no sample has passed the gate
    step_s: float
    sole_station: bool  # whether one station is the only reference


@in_place
def matters(probability: Any, square: Any, unseen: Any) -> Any:
    """Whether a candidate is worth keeping. It takes numbers or arrays.

    An adjustment is `unseen` if no measurement has shown its size, as when a first comparison has absorbed it. It would
    then be in the estimates of other clocks too, and only its candidate can take it out when a loop closes.
    """
    return (probability > SUSPECT) | ((probability > CONCEIVABLE) & (unseen | (square > _HARMLESS_SIGMAS**2)))


def propose(
    context: Context, points: np.ndarray, weight: Floats, solved: Floats, held: Flags, known: np.ndarray, mode: int
) -> np.ndarray:
    """New candidates, which are not among those `known`. It notes in `context.clocks` which have been checked.

    `weight` is S⁻¹, and `solved` is S⁻¹ν. A component that shows in `held` points is tried only with its onset at one
    of those. `mode` is a sum of the flags below.
    """
    order = np.argsort(points["time"], kind="stable")
    new, count = _screen(context, points, order, weight, solved, held, known, mode)
    if not count:
        return new[:0]
    new = new[:count]
    # A large fault disturbs every test. Its rivals explain a good part of it, and the others wait for a round.
    if not mode & ONLY_HELD and (largest := new["square"].max()) > 10.0 * USUAL_SIGMAS**2:
        new = new[new["square"] > largest / 10.0]
    if len(new) > _MOST_NEW:  # of several that are equal but for rounding, none is left out
        new = new[new["probability"] >= np.sort(new["probability"])[-_MOST_NEW] - 1e-6]
    # An adjustment changes a clock's phase and frequency at once. Any other fault is a step or else a ramp.
    part = new["part"]
    either = (part < Part.TRACK.value) & (part != Part.CLOCK.value)
    ramps = new[either]
    ramps["step_ns2"] = 0.0
    new["ramp_ns2"][either] = 0.0
    return joined(new, ramps)


ONLY_HELD = 1  # only the components that show in held points are tried
WHOLE_BLOCK = 2  # the points are those of an update, so a candidate may go on probation


@kernel
def _screen(
    context: Context,
    points: np.ndarray,
    order: Ints,
    weight: Floats,
    solved: Floats,
    held: Flags,
    known: np.ndarray,
    mode: int,
) -> tuple[np.ndarray, int]:
    """Returns records whose `probability` is still the log odds of the step alone, and their count."""
    code, sign = context.reach
    ways = code.shape[1]
    stride = max(len(context.channels), len(context.clocks), len(points)) + 1
    for channel in context.channels:
        stride = max(stride, channel["station"] + 2)
    latest = np.full(len(_RATES) * stride, -1)  # each component's latest entry, which is point × ways + way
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
        # A clock gets a candidate for each time in one epoch at which it has a held sample. Those of earlier epochs
        # have been tested already, or other samples have vouched for the clock then.
        part, member = own // MEMBERS, own % MEMBERS - 1
        each_held = any_held and part == Part.CLOCK and member != EVERY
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
            since = np.ceil(before) - 1.0 if each_held else -np.inf if information == _INVISIBLE else np.inf
            held_at_onset = 0
            for other in rows[:size]:
                held_at_onset += held[other] and points[other]["first"] == before
            found += _is_wanted(context, points[row], held_at_onset, information, known, mode, candidate)
            if candidate["adjustment_ns2"] * information > USUAL_SIGMAS**2 / 4.0:
                context.clocks[member]["checked"] = max(context.clocks[member]["checked"], points[rows[0]]["last"])
    return new, found


@in_place
def _best_onset(
    context: Context,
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
    """Sets the candidate's times and its z², and returns its first point and J. `rows` run back in time.

    Only onsets earlier than `before` are tried. For a clock, the latest held sample or invisible step is taken if any.
    """
    part, member = candidate["part"], candidate["member"]
    heard = context.channels[points[rows[-1]]["channel"]]["last"]
    if part <= Part.TRANSMITTER and member != EVERY:
        heard = context.clocks[member]["checked"] if part == Part.CLOCK else context.clocks[member]["heard"]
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
        if onset >= before or not (whole or (part < Part.TRACK and points[rows[i + 1]]["time"] < onset)):
            continue
        at_held = False
        for j in range(i + 1 if any_held and part < Part.TRACK else 0):
            at_held |= held[rows[j]] and points[rows[j]]["first"] == onset
        # A step is the likelier for a longer time in which it may have come.
        after = max(heard, 0.0) if whole else points[rows[i + 1]]["last"]
        if part == Part.CLOCK and member != EVERY and heard >= 0.0 and any_held:
            after = min(after, heard)
        # The first comparison with a new clock or a new arc shows nothing of a step, which may still have come.
        visible = information > rounding
        square = score**2 / information if visible else 0.0
        merit = 0.5 * square + np.log(max(onset - after, 1.0))
        adjusted = part == Part.CLOCK and member != EVERY and context.clocks[member]["step_ns2"] > 0.0
        tried = (visible or (adjusted and heard >= 0.0)) and (at_held or not any_held or part >= Part.TRACK)
        if tried and merit > best:
            best, best_row, best_information = merit, rows[i], information if visible else _INVISIBLE
            candidate["after"], candidate["onset"], candidate["square"] = min(after, onset), onset, square
            if not visible or (at_held and part == Part.CLOCK and member != EVERY):
                break
    return best_row, best_information


@in_place
def _is_wanted(
    context: Context,
    point: np.void,
    held_at_onset: int,
    information: float,
    known: np.ndarray,
    mode: int,
    candidate: np.void,
) -> bool:
    """Gives the candidate its priors, and says whether it should be tested.

    Two faults can cancel in the test of either alone. So the likeliest causes of a held sample are tested whatever
    their z²: an outlier, an adjustment of either clock, and a fault of a clock that has several held samples.
    """
    part, member = candidate["part"], candidate["member"]
    hour = 3600.0 / context.step_s
    gap = min(max(candidate["onset"] - candidate["after"], 1.0), LONGEST_HOURS * hour)
    step_ns2 = USUAL_SIGMAS**2 / information
    ramp_ns2 = step_ns2 / hour**2
    odds = _RATES[part, 1 if member == EVERY else 0] * gap / hour
    if part == Part.STATION and context.sole_station:
        odds = 0.0  # its step cannot be told from one of every clock, and the estimates follow their only reference
    kind = context.channels[point["channel"]]["kind"]
    candidate["adjustment_ns2"] = 0.0
    if part == Part.CLOCK and member != EVERY:
        clock = context.clocks[member]
        turn_ns2 = clock["rate_ns2_per_s2"] * context.step_s**2
        ramp_ns2 = max(ramp_ns2, turn_ns2)
        if clock["step_ns2"]:
            step_ns2, ramp_ns2 = clock["step_ns2"] + turn_ns2 * gap**2 / 3.0, turn_ns2
            odds += clock["steps_per_epoch"] * gap
            candidate["adjustment_ns2"] = step_ns2 * max(clock["steps_per_epoch"] * gap, 1.0)
    elif part >= Part.TRACK or (part == Part.LINK and kind == Kind.UWP):
        odds, ramp_ns2 = _RARE_OUTLIERS, 0.0
        if part == Part.POINT and point["count"] == 1:  # it is as common and as large as those seen so far
            seen = context.outliers[kind]
            odds += seen["count"] / (seen["samples"] + CLEAN_SAMPLES)
            step_ns2 = np.exp((np.log(step_ns2) + seen["log_ns2"]) / (1.0 + seen["count"]))
    candidate["step_ns2"], candidate["ramp_ns2"], candidate["log_odds"] = step_ns2, ramp_ns2, np.log(min(odds, 1.0))

    square = candidate["square"]
    ratio = max(step_ns2 * information, square - WIDENING_SIGMAS**2)
    evidence = 0.5 * (square * ratio / (1.0 + ratio) - np.log((1.0 + ratio) * ratio / (step_ns2 * information)))
    candidate["probability"] = candidate["log_odds"] + evidence
    unseen = candidate["adjustment_ns2"] > 0.0 and step_ns2 * information < 1.0
    wanted = matters(np.exp(min(candidate["probability"], 0.0)), square, unseen and mode & WHOLE_BLOCK > 0)
    if mode & WHOLE_BLOCK:
        wanted |= square > PROBATION_SIGMAS[0] ** 2 and part < Part.TRACK
    elif part == Part.POINT:
        wanted = (wanted or held_at_onset > 0) and point["count"] == 1
    elif part == Part.CLOCK and member != EVERY:
        wanted |= held_at_onset > (0 if candidate["adjustment_ns2"] else 1)
        if held_at_onset > 1:
            candidate["probability"] = np.inf  # which ranks it first, if there are too many
    for other in known:
        if other["part"] == part and other["member"] == member:
            wanted &= abs(other["onset"] - candidate["onset"]) > 1e-6 and part != Part.TRACK
    if wanted and candidate["adjustment_ns2"]:  # from now on the candidate stands for what may have come before it
        context.clocks[member]["checked"] = max(context.clocks[member]["checked"], candidate["onset"])
    return wanted and odds > 0.0
