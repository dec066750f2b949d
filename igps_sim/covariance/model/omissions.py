"""What a scenario holds that the bound does not follow, and which way that errs."""

from igps_sim.geometry.availability import Availability, is_loss_unscored, orbits_outgrow
from igps_sim.scenario.schema import Scenario
from igps_sim.simulation.world import anomalies_in_force

_FEWEST_SPACINGS = 3


def omissions(scenario: Scenario, available: Availability, spacing_s: float) -> tuple[str, ...]:
    faults = scenario.faults
    links = scenario.crosslinks
    clocks = scenario.clocks
    in_space = [*faults.link_failures, *faults.satellite_cutoffs, *faults.network_splits]
    in_space += faults.gnss_denials if scenario.onboard_gnss.share else []
    found = {
        f"The bound is found every {spacing_s:g} s, so it follows only roughly a fault that lasts little longer.": any(
            0.0 < (each.duration_hours or 0.0) * 3600.0 < _FEWEST_SPACINGS * spacing_s for each in in_space
        ),
        "The bound leaves out outliers, so a filter may be well above it.": (
            faults.crosslink_outliers.fraction or faults.downlink_outliers.fraction
        ),
        "The bound leaves out anomalies, so a filter may be far above it.": anomalies_in_force(scenario),
        "The bound takes links that are measured between epochs as measured at them, so a filter may be above it.": (
            links.between_epochs
        ),
        "The bound leaves out UWP slips, so a filter may be above it.": links.uwp and links.uwp_slips_per_day,
        "The bound leaves out downlink phase, so a filter that uses it may be well below it.": (
            scenario.downlinks.phase and scenario.stations
        ),
        "The bound knows how fast orbit errors grow and the filters do not, so a filter may be well above it.": (
            orbits_outgrow(scenario, available)
        ),
        "The longest loss of the reference is over before scoring starts, so the judged error leaves it out. "
        "Shorten settling_hours, which may be 0 after a warm-up.": is_loss_unscored(scenario, available),
        "The bound takes a clock record as the noise that fits its Allan deviation, with no drift.": any(
            each.record for each in (clocks, *clocks.overrides.values())
        ),
    }
    return tuple(sentence for sentence, applies in found.items() if applies)
