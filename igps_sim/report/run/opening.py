"""What a run's report says first, in plain words: the system, the verdict, and what limits the result."""

import numpy as np

from estimator.support.arrays import Floats
from estimator.support.timescale import utc_text
from igps_sim.pipeline import Outcome
from igps_sim.report.labels import beside, counted, nanoseconds, percent, requirement_text, significant
from igps_sim.report.system import after_warm_up, clocks_line, links_line, scenario_lines
from igps_sim.scoring.errors import KINDS
from igps_sim.scoring.exceedance import Sizes
from igps_sim.scoring.metrics import consistency, two_sigma
from igps_sim.scoring.steps import WINDOW_EPOCHS

_NOTABLE_RATIO = 2.0


def best_filter(run: Outcome) -> str:
    """The most accurate in real time, or after the fact if none is real time."""
    judged = KINDS[run.scenario.requirement_on].two_sigma
    labels = [label for label, metrics in run.metrics.items() if metrics.real_time] or list(run.metrics)
    return min(labels, key=lambda label: getattr(run.metrics[label], judged))


def system_lines(run: Outcome) -> dict[str, str]:
    """The design's, with what only a run shows. Its verdict gives the requirement."""
    scenario = run.scenario
    fleet = run._geometry.fleet
    links = run.observations.crosslinks
    used = np.isfinite(links.offset_ns).any(axis=0)
    adjusted = f"adjusted {counted(len(run.truth.adjustments.epoch), 'time')} in all"
    lines = scenario_lines(scenario, run._inputs) | {
        "Clocks": clocks_line(scenario, fleet, adjusted),
        "Links": links_line(scenario, bool((used & ~links.cross_plane).any()), bool((used & links.cross_plane).any())),
        "Run": f"{scenario.duration_hours:g} h simulated from {utc_text(fleet.start_gps_s)}{after_warm_up(scenario)}, "
        f"with seed {scenario.seed}"
        f"{f' and trial {scenario.trial}' * bool(scenario.trial)}. "
        "It is one draw of every error: a study gives error bars.",
    }
    del lines["Requirement"]
    return lines


def verdicts(run: Outcome) -> list[tuple[bool | None, str]]:
    return [(each.meets_requirement, _verdict(run, label)) for label, each in run.metrics.items()]


def _verdict(run: Outcome, label: str) -> str:
    scenario = run.scenario
    metrics = run.metrics[label]
    limit_ns = scenario.requirement_ns
    kind = KINDS[scenario.requirement_on]
    judged = run._errors(label).get(scenario.requirement_on)
    if judged is None:
        return f"{label} is not real time, so it has no {kind.words} to judge."
    share = scenario.requirement_share if scenario.requirement_share < 1.0 else 0.95
    sizes = Sizes(judged.scored_ns)
    level_ns = sizes.level_ns(share)
    settling_hours = _hours(run, judged.first_scored - scenario.first_scored_epoch)
    on_signal = scenario.requirement_on == "signal"
    place = "receiver" if scenario.requirement_on == "user_time" else "satellite"
    text = (
        f"{label} {'meets' if metrics.meets_requirement else 'MISSES'} the {requirement_text(limit_ns)} requirement"
        f"{'' if on_signal else f' on the {kind.words}'}{'' if metrics.real_time else ', after the fact'}: "
        f"{f'after the first {settling_hours} h, ' * bool(judged.first_scored)}"
        f"{percent(share)} of its errors are within {beside(level_ns, limit_ns)} ns, "
        f"and its largest error in any {place}'s time is {beside(sizes.level_ns(1.0), limit_ns)} ns."
    )
    if metrics.holdover_hours == 0.0:
        text += " It is already beyond the requirement when the reference is lost."
    elif metrics.holdover_hours is not None:
        extent = "all" if metrics.held_through_loss else "the first"
        text += f" Every error is within it for {extent} {metrics.holdover_hours:.3g} h without a reference."
    if metrics.error_at_end_of_loss_ns is not None:
        text += f" At the end of the loss, its largest error is {beside(metrics.error_at_end_of_loss_ns, limit_ns)} ns."
    return text


def _errors_ns(run: Outcome, label: str) -> Floats:
    first = run.scenario.first_scored_epoch
    return run.estimates[label].bias_ns[first:] - run.truth.signal_ns[first:]


def _hours(run: Outcome, scored_epoch: int) -> str:
    return f"{(run.scenario.first_scored_epoch + scored_epoch) * run.scenario.step_s / 3600.0:.3g}"


def limits(run: Outcome) -> list[str]:
    """Read from this run's own errors, so each is a fact about it and none a guess at a source."""
    label = best_filter(run)
    error_ns = _errors_ns(run, label)
    found = [_largest_part(run, label, error_ns), _worst_moment(run, error_ns), _users(run, label)]
    found += [_overconfidence(run, each) for each in run.metrics]
    return [each for each in found if each]


def _largest_part(run: Outcome, label: str, error_ns: Floats) -> str | None:
    """The three parts are orthogonal, so their squares add up."""
    common_ns = error_ns.mean(axis=1, keepdims=True)
    steady_ns = (error_ns - common_ns).mean(axis=0)
    parts = {
        "is shared by the whole fleet. Links cannot see it: it rests on the reference and on the clocks": common_ns,
        "is a steady offset of each satellite from the rest, such as hardware delays leave": steady_ns,
        "differs between satellites and changes with time, as link errors and clock noise do": (
            error_ns - common_ns - steady_ns
        ),
    }
    text, whole_ns = max(parts, key=lambda each: two_sigma(parts[each])), two_sigma(error_ns)
    if not whole_ns:
        return None
    share = (two_sigma(parts[text]) / whole_ns) ** 2
    return f"The largest part of {label}'s signal error, {100.0 * share:.0f} % of its mean square, {text}."


def _worst_moment(run: Outcome, error_ns: Floats) -> str:
    scenario, steps = run.scenario, run.truth.adjustments
    row, satellite = map(int, np.unravel_index(np.abs(error_ns).argmax(), error_ns.shape))
    epoch = scenario.first_scored_epoch + row
    hours, step_hours = epoch * scenario.step_s / 3600.0, scenario.step_s / 3600.0
    faults = [
        text
        for text, spans in scenario.faults.hours(scenario.duration_hours).items()
        if any(start <= hours <= stop + step_hours for start, stop in spans)
    ]
    when = [f"during the {' and the '.join(faults)}"] * bool(faults)
    since = epoch - steps.epoch[steps.satellite == satellite]
    if ((since >= 0) & (since < WINDOW_EPOCHS * scenario.link_turns)).any():
        when.insert(0, "just after that clock is adjusted")
    sv = run.observations.satellites[satellite]
    return (
        f"Its largest signal error is on satellite {sv} at {_hours(run, row)} h{''.join(f', {each}' for each in when)}."
    )


def _users(run: Outcome, label: str) -> str | None:
    metrics, users = run.metrics[label], run.scenario.users
    if (metrics.max_broadcast_error_ns or 0.0) <= _NOTABLE_RATIO * metrics.max_signal_error_ns:
        return None
    text = (
        f"Users fare worse: with a correction {users.correction_age_s:g} s old, "
        f"their largest error is {nanoseconds(metrics.max_broadcast_error_ns or 0.0)}."
    )
    if len(run.truth.adjustments.epoch) and not users.adjustments_announced:
        text += " Such a correction misses any adjustment made since, unless users.adjustments_announced is set."
    return text


def _overconfidence(run: Outcome, label: str) -> str | None:
    metrics, epochs = run.metrics[label], run.scenario.epochs - run.scenario.first_scored_epoch
    if consistency(metrics.mean_nees, epochs) == "overconfident":
        ratio = significant(metrics.mean_nees**0.5, 2)
        return f"Do not trust {label}'s own error bars: its errors are {ratio} times as large."
    if consistency(metrics.mean_nees, epochs, metrics.largest_error_sigmas) == "overconfident":
        sigmas = significant(metrics.largest_error_sigmas or 0.0, 2)
        return f"At times {label}'s own error bars are too small: one error is {sigmas} times the σ that it reports."
    return None
