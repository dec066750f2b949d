"""What every report says of a loss of the reference."""

from typing import Any

from igps_sim.report.labels import Statement, nanoseconds, significant
from igps_sim.scoring.errors import KINDS

_FIXED_ORBITS = (
    "Orbit errors do not grow while the reference is lost, because ephemeris.growth_m_per_hour is 0. Real orbits "
    "degrade, so ranging errors, and any time that comes from ranges, may be optimistic."
)


def caveat_statements(caveats: dict[str, Any] | None) -> list[Statement]:
    """From what `loss_caveats` returns."""
    if not caveats:
        return []
    cold = caveats["cold_start"]
    statements = [Statement("mixed", _cold_start(cold))] if cold else []
    return statements + [Statement("neutral", _FIXED_ORBITS)] * (not caveats["orbits_degrade"])


def _cold_start(cold: dict[str, Any]) -> str:
    where = "" if cold["case"] is None else f"In case {cold['case']}, "
    lead = f"{where}{'the' if where else 'The'} system has run for only {cold['hours_before_loss']:.3g} h"
    setting = f"`warm_up_hours: {cold['warm_up_hours']}`"
    if cold["end_of_loss_2sigma_ns"] is None:
        return (
            f"{lead} when it loses its reference, so the cold start may dominate this holdover result. Checking that "
            f"would take too long here. Compare the result with {setting}."
        )
    cold_ns, warm_ns = map(nanoseconds, cold["end_of_loss_2sigma_ns"])
    cold_rms_ns, warm_rms_ns = map(nanoseconds, cold["bound_2sigma_ns"])
    return (
        f"The COLD START dominates this holdover result. {lead} when it loses its reference. At the end of the loss, "
        f"the bound of the {KINDS[cold['requirement_on']].words} is {cold_ns} (2σ). With {setting}, which is "
        f"nearer to a system in service, it is {warm_ns}. Over the scored time, it falls from {cold_rms_ns} to "
        f"{warm_rms_ns}."
    )


def hours_text(time_s: float) -> str:
    return f"{significant(time_s / 3600.0)} h"
