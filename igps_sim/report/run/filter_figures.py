"""Figures that compare filters with truth, including the counterparts of the paper's Fig. 5 to 12."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from estimator.report.style import (
    COLOURS,
    Plate,
    colour,
    dots,
    in_bins,
    legend,
    panels,
    plain,
    plain_log_ticks,
    thinned,
)
from igps_sim.pipeline import Outcome, run_checked
from igps_sim.report.labels import significant
from igps_sim.report.plots import fit_error_and_sigma, plate, reported_sigma_ns, time_axis
from igps_sim.scenario.loading import with_values
from igps_sim.scoring.alerts import WINDOW_EPOCHS, step_errors_ns
from igps_sim.scoring.metrics import downlink_residuals_ns, two_sigma
from igps_sim.simulation.world import iridium_estimates


def name_stations(ax: Axes, run: Outcome) -> None:
    """Label the horizontal axis with the stations. A star marks a calibrated station."""
    names, calibrated = run.observations.stations, run.observations.calibrated
    texts = [plain(name, 16) + " *" * (name in calibrated) for name in names]
    slant = (
        {"rotation": 30, "ha": "right"} if len(names) <= 16 else {"rotation": 90, "fontsize": min(8, 400 / len(names))}
    )
    ax.set_xticks(range(len(names)), texts, **slant)  # type: ignore[arg-type]
    ax.set_xlim(-0.7, len(names) - 0.3)


def errors(run: Outcome, satellite: int) -> Plate:
    count, first = len(run.estimates), run.scenario.first_scored_epoch
    figure, axes = panels(count, height=0.9 + 2.1 * count, sharex=True)
    hours, sv = in_bins(run.observations.time_s / 3600.0, np.add), run.observations.satellites[satellite]
    for index, (ax, (label, estimates)) in enumerate(zip(axes, run.estimates.items(), strict=True)):
        error_ns = estimates.bias_ns - run.truth.signal_ns
        low_ns, high_ns = in_bins(error_ns.min(axis=1), np.minimum), in_bins(error_ns.max(axis=1), np.maximum)
        ax.fill_between(
            hours, low_ns, high_ns, color=colour(index), alpha=0.18, linewidth=0, label="range of all satellites"
        )
        ax.plot(hours, in_bins(error_ns[:, satellite], np.add), color=colour(index), label=f"SV {sv}")
        sigma_ns = reported_sigma_ns(estimates)[:, satellite]
        bound_ns = 2.0 * in_bins(sigma_ns, np.add)
        ax.plot(hours, bound_ns, "k--", linewidth=0.9, label="reported ±2σ")
        ax.plot(hours, -bound_ns, "k--", linewidth=0.9)
        ax.axvline(run.observations.time_s[first] / 3600.0, color="#888888", linestyle=":", label="start of scoring")
        fit_error_and_sigma(ax, run.metrics[label].max_signal_error_ns, 2.0 * sigma_ns[first:])
        ax.set(title=plain(label), ylabel="Signal error (ns)")
    time_axis(axes, run.scenario)
    for ax in axes:
        legend(ax)
    return plate(figure, "error")


def common_and_between(run: Outcome) -> Plate:
    figure, (common, between) = panels(2, height=4.8, sharex=True, hspace=0.25)
    hours, first = in_bins(run.observations.time_s / 3600.0, np.add), run.scenario.first_scored_epoch
    reach_ns = np.full(2, 1e-6)
    for index, (label, estimates) in enumerate(run.estimates.items()):
        error_ns = estimates.bias_ns - run.truth.signal_ns
        parts_ns = [in_bins(error_ns.mean(axis=1), np.add), 2.0 * np.sqrt(in_bins(error_ns.var(axis=1), np.add))]
        for ax, part_ns in zip((common, between), parts_ns, strict=True):
            ax.plot(hours, part_ns, color=colour(index), label=plain(label))
        settled = slice(first * len(hours) // len(error_ns), None)
        reach_ns = np.maximum(reach_ns, 1.2 * np.abs(parts_ns)[:, settled].max(axis=1))
    common.set(title="Common-mode error", ylabel="Mean error (ns)", ylim=(-reach_ns[0], reach_ns[0]))
    between.set(title="Error between satellites", ylabel="Scatter, 2σ (ns)", ylim=(0, reach_ns[1]))
    time_axis([common, between], run.scenario)
    legend(common)
    return plate(figure, "common_error")


def convergence(run: Outcome) -> Plate:
    figure, (size, nees, nis) = panels(3, height=6.4, sharex=True, height_ratios=[1.6, 1, 1], hspace=0.15)
    hours = in_bins(run.observations.time_s / 3600.0, np.add, 150)
    for index, (label, estimates) in enumerate(run.estimates.items()):
        square_ns2, variance_ns2 = (estimates.bias_ns - run.truth.signal_ns) ** 2, estimates.sigma_ns**2
        reported_ns2 = reported_sigma_ns(estimates) ** 2
        for values, style, text in ((square_ns2, "-", plain(label)), (reported_ns2, "--", "  reported 2σ")):
            size.plot(
                hours, 2.0 * np.sqrt(in_bins(values.mean(axis=1), np.add, 150)), style, color=colour(index), label=text
            )
        nees.plot(hours, in_bins((square_ns2 / variance_ns2).mean(axis=1), np.add, 150), color=colour(index))
        if estimates.nis is not None:
            share = in_bins(np.isfinite(estimates.nis).astype(float), np.add, 150)
            means = in_bins(np.nan_to_num(estimates.nis), np.add, 150)[share > 0] / share[share > 0]
            nis.plot(hours[share > 0], means, color=colour(index))
    size.set(yscale="log", ylabel="Signal error, 2σ (ns)")
    for ax, name in ((nees, "NEES"), (nis, "NIS")):
        ax.axhspan(0.5, 2.0, color="#009e73", alpha=0.12, linewidth=0, label="consistent")
        ax.set(yscale="log", ylabel=name, ylim=(0.03, max(ax.get_ylim()[1], 5.0)))
    for ax in (size, nees, nis):
        plain_log_ticks(ax.yaxis)
    time_axis([size, nees, nis], run.scenario)
    legend(size)
    legend(nees)
    return plate(figure, "convergence")


def station_biases(run: Outcome) -> Plate | None:
    if not run.observations.stations or all(each.station_bias_ns is None for each in run.estimates.values()):
        return None
    figure, (ax,) = panels(height=3.8)
    figure.subplots_adjust(bottom=0.27)
    place = np.arange(len(run.observations.stations))
    ax.bar(place, run.truth.station_bias_ns, 0.7, color="#cccccc", label="true")
    for index, (label, estimates) in enumerate(run.estimates.items()):
        if estimates.station_bias_ns is not None and estimates.station_sigma_ns is not None:
            shifted = place + 0.5 * ((index + 0.5) / len(run.estimates) - 0.5)
            bias_ns, bound_ns = estimates.station_bias_ns, 2.0 * estimates.station_sigma_ns
            ax.errorbar(shifted, bias_ns, bound_ns, fmt="o", markersize=4, color=colour(index), label=plain(label))
    name_stations(ax, run)
    ax.set_ylabel("Hardware bias (ns)")
    legend(ax)
    return plate(figure, "station_biases")


_MOST_STEPS_LABELLED = 12
_HISTOGRAM_MEDIANS = 10.0  # how far the histogram of step errors reaches


def one_clock(run: Outcome, label: str, satellite: int) -> Plate:
    figure, (ax,) = panels(height=3.7)
    observations, estimates = run.observations, run.estimates[label]
    passes, commanded = observations.passes, run.truth.adjustments
    hours, shown = observations.time_s / 3600.0, thinned(len(observations.time_s))
    bias_ns, bound_ns = estimates.bias_ns[shown, satellite], 2.0 * reported_sigma_ns(estimates)[shown, satellite]
    ax.plot(hours[shown], bias_ns, "k", linewidth=1.0, label="estimate")
    if run.scenario.is_papers_system:
        iridium = iridium_estimates(run.scenario, observations.satellites, run.truth)
        own = iridium.satellite == satellite
        operator_ns = iridium.bias_ns[own] - run.scenario.iridium_estimates.known_offset_ns
        ax.plot(hours[iridium.epoch[own]], operator_ns, "x", color="#555555", markersize=5, label="Iridium's estimate")
    for station, name in enumerate(observations.stations):
        own = (passes.satellite == satellite) & (passes.station == station)
        pass_hours = passes.middle_s[own] / 3600.0
        ax.plot(pass_hours, -passes.residual_ns[own], markersize=3.5, label=plain(name), **dots(station))
    settled = hours[shown] >= hours[run.scenario.first_scored_epoch]  # a cold start's σ would flatten the rest
    for edge_ns in (bias_ns - bound_ns, bias_ns + bound_ns):
        ax.update_datalim(np.column_stack([hours[shown], edge_ns])[settled])
    ax.margins(y=0.12)
    ax.set(ylabel="Clock bias (ns)", ylim=ax.get_ylim())
    time_axis([ax], run.scenario)
    ax.fill_between(
        hours[shown], bias_ns - bound_ns, bias_ns + bound_ns, color="#bbbbbb", alpha=0.6, linewidth=0, label="±2σ"
    )
    events = np.flatnonzero(commanded.satellite == satellite)
    is_labelled = len(events) <= _MOST_STEPS_LABELLED
    for place, event in enumerate(events if is_labelled else []):
        step_hours, size_ns = commanded.time_s[event] / 3600.0, commanded.size_ns[event]
        height = 1.005 + 0.045 * (place % 2)  # staggered, because two steps may be close together
        text = f"{'+' if size_ns > 0 else ''}{significant(size_ns)}"
        ax.axvline(step_hours, color=colour(1), linewidth=0.7)
        ax.text(step_hours, height, text, transform=ax.get_xaxis_transform(), ha="center", fontsize=8, color=colour(1))
    legend(ax)
    return plate(figure, "clock", observations.satellites[satellite], len(passes), len(events), is_labelled)


def against_iridium(run: Outcome, label: str) -> Plate | None:
    if not run.scenario.is_papers_system:
        return None
    iridium = iridium_estimates(run.scenario, run.observations.satellites, run.truth)
    scored = iridium.epoch >= run.scenario.first_scored_epoch
    if not scored.any():
        return None
    figure, (ax,) = panels(height=2.9)
    assumed, at = run.scenario.iridium_estimates, (iridium.epoch[scored], iridium.satellite[scored])
    bias_ns = run.estimates[label].bias_ns[at]
    difference_ns = iridium.bias_ns[scored] - assumed.known_offset_ns - bias_ns
    mean_ns = difference_ns.mean()
    ax.plot(run.observations.time_s[at[0]] / 3600.0, difference_ns - mean_ns, ".", markersize=3, color=colour(0))
    ax.set_ylabel("Iridium's minus ours (ns)")
    ax.set_title(
        f"Iridium's estimates are simulated: true clock, assumed offset and {assumed.noise_ns:g} ns (1σ) of noise"
    )
    time_axis([ax], run.scenario)
    legend(ax)
    own_ns = two_sigma(bias_ns - run.truth.signal_ns[at])
    return plate(figure, "iridium", assumed, two_sigma(difference_ns - mean_ns), mean_ns, own_ns)


def steps(run: Outcome, label: str) -> Plate | None:
    errors_ns = step_errors_ns(run.estimates[label].bias_ns, run.truth.adjustments, run.scenario.first_scored_epoch)
    if not len(errors_ns):
        return None
    own_ns = step_errors_ns(run.truth.signal_ns, run.truth.adjustments, run.scenario.first_scored_epoch)
    figure, (ax,) = panels(height=2.8, legend=False)
    reach_ns = min(1.05 * np.abs(errors_ns).max(), _HISTOGRAM_MEDIANS * float(np.median(np.abs(errors_ns)))) or 1.0
    ax.hist(np.clip(errors_ns, -reach_ns, reach_ns), bins=41, range=(-reach_ns, reach_ns), color=colour(0))
    ax.set(xlabel="Estimated minus commanded step (ns)", ylabel="Adjustments")
    clipped = int(np.sum(np.abs(errors_ns) > reach_ns))
    sizes_ns = two_sigma(errors_ns), two_sigma(own_ns)
    return plate(figure, "steps", run.scenario, len(errors_ns), *sizes_ns, WINDOW_EPOCHS, clipped)


def residuals(run: Outcome, label: str) -> Plate | None:
    scored, residuals_ns = downlink_residuals_ns(
        run.observations, run.truth, run.estimates[label], run.scenario.first_scored_epoch
    )
    if not len(scored):
        return None
    figure, (by_time, by_station) = panels(2, height=6.0, sharey=True, height_ratios=[1.5, 1], hspace=0.25)
    figure.subplots_adjust(bottom=0.17)
    passes = run.observations.passes
    hours = passes.middle_s[scored] / 3600.0
    for station, name in enumerate(run.observations.stations):
        own = passes.station[scored] == station
        by_time.plot(hours[own], residuals_ns[own], markersize=2.5, label=plain(name), **dots(station))
        across = station + 0.7 * (hours[own] / run.scenario.duration_hours - 0.5)
        by_station.plot(across, residuals_ns[own], markersize=2, **dots(station))
    for ax in (by_time, by_station):
        ax.set_ylabel("Residual (ns)")
    time_axis([by_time], run.scenario)
    name_stations(by_station, run)
    legend(by_time)
    return plate(figure, "residuals", two_sigma(residuals_ns))


def last_plane(run: Outcome, label: str) -> Plate:
    figure, (clocks, errors) = panels(2, height=5.0, sharex=True, hspace=0.1)
    planes, shown = run._geometry.fleet.planes, thinned(len(run.observations.time_s))
    hours = run.observations.time_s[shown] / 3600.0
    members = [run.observations.satellites.index(sv) for sv in planes[-1] if sv]
    bias_ns = run.estimates[label].bias_ns[shown, members]
    error_ns = bias_ns - run.truth.signal_ns[shown, members]
    for index, satellite in enumerate(members):
        name = f"SV {run.observations.satellites[satellite]}" if len(members) <= len(COLOURS) else None
        clocks.plot(hours, bias_ns[:, index], color=colour(index), linewidth=0.9, label=name)
        errors.plot(hours, error_ns[:, index], color=colour(index), linewidth=0.6)
    reach_ns = 1.2 * run.metrics[label].max_signal_error_ns + 1e-3
    clocks.set_ylabel("Estimated bias (ns)")
    errors.set(ylabel="Signal error (ns)", ylim=(-reach_ns, reach_ns))
    time_axis([clocks, errors], run.scenario)
    legend(clocks)
    return plate(figure, "plane", len(planes))


@dataclass
class CrossPlaneContrast:
    """Compares a run that has no cross-plane links with a run that has them, on the same random errors."""

    run: Outcome
    label: str
    satellite: int

    @cached_property
    def _linked(self) -> Outcome:
        scenario = with_values(self.run.scenario, {"crosslinks.cross_plane": True}, "report")
        chosen = [each for each in scenario.filters if each.title == self.label]
        return run_checked(scenario.model_copy(update={"filters": chosen}), self.run._inputs)

    def whole(self) -> Plate:
        sizes_ns = [each.metrics[self.label].signal_error_2sigma_ns for each in (self._linked, self.run)]
        sv = self.run.observations.satellites[self.satellite]
        return plate(self._draw(thinned(self.run.scenario.epochs)), "cross_plane", sv, *sizes_ns)

    def jumps(self) -> Plate:
        first, half = self.run.scenario.first_scored_epoch, round(900 / self.run.scenario.step_s)
        without_ns, with_ns = (
            each.estimates[self.label].bias_ns[first:, self.satellite] for each in (self.run, self._linked)
        )
        centre = first + int(np.argmax(np.abs(np.diff(without_ns - with_ns))))
        return plate(self._draw(slice(max(centre - half, 0), centre + half)), "jumps")

    def _draw(self, span: slice) -> Figure:
        figure, (clock, error) = panels(2, height=4.6, sharex=True, hspace=0.1)
        hours, true_ns = self.run.observations.time_s[span] / 3600.0, self.run.truth.signal_ns[:, self.satellite]
        clock.plot(hours, true_ns[span], "k:", label="truth")
        first, reach_ns = self.run.scenario.first_scored_epoch, np.zeros(2)
        for index, (text, each) in enumerate((("with cross-plane", self._linked), ("without", self.run))):
            estimates, shade = each.estimates[self.label], colour(index)
            bias_ns = estimates.bias_ns[:, self.satellite]
            bound_ns = 2.0 * reported_sigma_ns(estimates)[:, self.satellite]
            clock.plot(hours, bias_ns[span], color=shade, linewidth=1.0, label=text)
            error.plot(hours, (bias_ns - true_ns)[span], color=shade, linewidth=1.0)
            error.fill_between(
                hours, -bound_ns[span], bound_ns[span], color=shade, alpha=0.15, linewidth=0, label=f"±2σ {text}"
            )
            reach_ns = np.fmax(reach_ns, np.fmax.reduce(np.abs([bias_ns - true_ns, bound_ns])[:, first:], axis=1))
        fit_error_and_sigma(error, *reach_ns)
        time_axis([clock, error], self.run.scenario)
        clock.set(ylabel="Clock bias (ns)", xlim=(hours[0], hours[-1]))
        error.set_ylabel("Signal error (ns)")
        legend(clock)
        legend(error)
        return figure
