"""Results at Python's prompt and in a notebook."""

from collections.abc import Mapping, Sequence
from html import escape

from igps_sim.report.labels import METRIC_LABELS, nanoseconds, number, requirement_text
from igps_sim.scenario.schema import Scenario
from igps_sim.scoring.errors import KINDS
from igps_sim.scoring.metrics import Metrics

_SHOWN = [
    "signal_error_2sigma_ns",
    "common_error_2sigma_ns",
    "between_satellites_2sigma_ns",
    "max_signal_error_ns",
    "holdover_hours",
    "error_at_end_of_loss_ns",
    "broadcast_error_2sigma_ns",
    "max_user_time_error_ns",
    "ranging_error_m",
    "mean_nees",
]


def brief(scenario: Scenario, metrics: Mapping[str, Metrics]) -> str:
    errors = ", ".join(f"{label} {nanoseconds(each.signal_error_2sigma_ns)}" for label, each in metrics.items())
    return f"{scenario.duration_hours:g} h, seed {scenario.seed}; signal error (2σ): {errors}"


def metric_rows(scenario: Scenario, metrics: Mapping[str, Metrics]) -> list[list[str]]:
    titles = {"meets_requirement": f"Meets the {requirement_text(scenario.requirement_ns)} requirement"}
    judged = KINDS[scenario.requirement_on]
    if scenario.requirement_on != "signal":
        titles["meets_requirement"] += f" on the {judged.words}"
    titles |= {name: METRIC_LABELS[name] for name in (judged.two_sigma, *_SHOWN, judged.largest)}
    return [["", *metrics]] + [
        [title, *(number(getattr(each, name), name, scenario.requirement_ns) for each in metrics.values())]
        for name, title in titles.items()
        if any(getattr(each, name) is not None for each in metrics.values())
    ]


def html(sentences: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Headings first. The class keeps a notebook from setting a user's dollar signs as mathematics."""

    def each_in(tag: str, texts: Sequence[str]) -> str:
        return "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts)

    body = "".join(f"<tr>{each_in('td', row)}</tr>" for row in rows[1:])
    table = f"<table><thead><tr>{each_in('th', rows[0])}</tr></thead><tbody>{body}</tbody></table>"
    return f'<div class="tex2jax_ignore mathjax_ignore">{each_in("p", sentences)}{table}</div>'
