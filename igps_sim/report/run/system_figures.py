"""Figures of the simulated system, and of what its users receive."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import LogNorm, Normalize
from matplotlib.ticker import LogLocator, NullLocator

from estimator.report.style import Plate, colour, legend, panels, plain, thinned
from estimator.support.arrays import Floats
from igps_sim.clocks.noise import allan_deviation, octave_spans, time_deviation
from igps_sim.clocks.satellites import data_sheet
from igps_sim.estimation import steering_choice
from igps_sim.pipeline import Outcome
from igps_sim.report.labels import nanoseconds
from igps_sim.report.plots import draw_world, is_wide, land_deg, log_log, plate, time_axis
from igps_sim.report.run.findings import positionings, time_scales, timings
from igps_sim.simulation.links import uwp_errors
from igps_sim.streams import Streams
from igps_sim.users.broadcast import LONGITUDE_EDGES_DEG, SINE_LATITUDE_EDGES
from igps_sim.users.timing import MASKS, Timing, limit_ns

_LEAST_ADEV = 1e-17  # a perfect clock is drawn here, because a logarithmic axis has no zero


def _plot_adev(ax: Axes, phase_ns: Floats, step_s: float, **style: Any) -> None:
    spans = octave_spans(len(phase_ns))
    ax.plot(spans * step_s, np.maximum(allan_deviation(phase_ns * 1e-9, step_s, spans), _LEAST_ADEV), ".-", **style)


def stability(run: Outcome, satellites: list[int]) -> Plate:
    figure, (allan, time) = panels(1, 2)
    step_s, steps, clocks = run.observations.step_s, run.truth.adjustments, []
    for index in satellites:
        free_ns = max(np.split(_unsteered_ns(run, index), steps.epoch[steps.satellite == index]), key=len)
        clocks.append((f"SV {run.observations.satellites[index]}", free_ns))
    clocks += [(plain(name), run.truth.station_clock_ns[:, 0]) for name in run.observations.stations[:1]]
    for index, (label, phase_ns) in enumerate(clocks):
        if len(phase_ns) >= 8:
            spans = octave_spans(len(phase_ns))
            _plot_adev(allan, phase_ns, step_s, color=colour(index))
            tdev_ns = np.maximum(time_deviation(phase_ns, spans), 1e-7)
            time.plot(spans * step_s, tdev_ns, ".-", color=colour(index), label=label)
    tau_s = np.geomspace(step_s, 1e4, 30)
    allan.plot(tau_s, np.maximum(data_sheet(run.scenario.clocks, step_s, run._inputs).adev(tau_s), _LEAST_ADEV), "k:")
    time.plot([], [], "k:", label="specification")
    if run.scenario.is_papers_system:
        allan.plot([step_s, 1e4], [1e-11] * 2, "--", color="#888888")
        time.plot([step_s, 600], [1.1] * 2, "--", color="#888888", label="the paper's bounds")
    log_log(allan, xlabel="Averaging time (s)", ylabel="Allan deviation")
    log_log(time, xlabel="Averaging time (s)", ylabel="Time deviation (ns)")
    legend(time)
    return plate(figure, "stability")


def _unsteered_ns(run: Outcome, satellite: int) -> Floats:
    steering_ns = run.truth.steering_ns
    return run.truth.clock_ns[:, satellite] - (0.0 if steering_ns is None else steering_ns[:, satellite])


def steering(run: Outcome, satellite: int) -> Plate | None:
    settings, first = run.scenario.clocks.steering, run.scenario.first_scored_epoch
    if not settings or run.scenario.epochs - first < 8:
        return None
    figure, (error, allan) = panels(1, 2)
    step_s, sv = run.observations.step_s, run.observations.satellites[satellite]
    hours, signal_ns = run.observations.time_s[first:] / 3600.0, run.truth.signal_ns[first:]
    error.fill_between(hours, signal_ns.min(axis=1), signal_ns.max(axis=1), color="#dddddd", linewidth=0)
    error.plot(hours, signal_ns[:, satellite], color=colour(1))
    error.set(xlabel="Time (h)", ylabel="Steered error (ns)")
    clocks_ns = {"free-running": _unsteered_ns(run, satellite), "steered": run.truth.clock_ns[:, satellite]}
    for index, (label, phase_ns) in enumerate(clocks_ns.items()):
        _plot_adev(allan, phase_ns[first:], step_s, color=colour(index), label=f"SV {sv}, {label}")
    allan.axvline(settings.interval_s, color="#888888", linestyle=":", label="steering interval")
    log_log(allan, xlabel="Averaging time (s)", ylabel="Allan deviation")
    legend(allan)
    return plate(figure, "steering", steering_choice(run.scenario, run._inputs).title, sv)


def one_pass(run: Outcome) -> Plate | None:
    if not len(run.observations.passes):
        return None
    figure, (ax,) = panels(height=3.0)
    passes, samples = run.observations.passes, run.observations.downlinks
    index = int(np.argmin(np.abs(passes.stop - passes.first - 450)))  # the paper's lasts 7.5 minutes
    span = slice(passes.first[index], passes.stop[index])
    time_s, start_s, middle_s = samples.time_s[span], passes.start_s[index], passes.middle_s[index]
    minutes, middle_ns = (time_s - start_s) / 60, passes.residual_ns[index]
    ax.plot(minutes, samples.residual_ns[span], ".", markersize=3, color=colour(5), label="1 Hz residual")
    ax.plot(minutes, middle_ns + passes.rate_ns_per_s[index] * (time_s - middle_s), "k", label="fitted line")
    text = f"midpoint, σ {nanoseconds(passes.sigma_ns[index])}"
    ax.plot((middle_s - start_s) / 60, middle_ns, "o", color=colour(1), label=text)
    ax.set(xlabel="Time in the pass (min)", ylabel="Downlink residual (ns)")
    legend(ax)
    sv, station = run.observations.satellites[passes.satellite[index]], run.observations.stations[passes.station[index]]
    return plate(figure, "pass", sv, station)


def crosslinks(run: Outcome, satellite: int) -> Plate | None:
    if not len(run.observations.crosslinks.cross_plane):
        return None
    observations, links, truth = run.observations, run.observations.crosslinks, run.truth
    kinds = np.unique(links.cross_plane)
    figure, axes = panels(len(kinds), height=0.9 + 1.9 * len(kinds), sharex=True)
    span = slice(round(2 * observations.assumptions.orbit_period_s / observations.step_s))
    minutes, crosslink_time_ns = (observations.time_s[span] / 60.0, truth.signal_ns[span] - truth.satellite_offset_ns)
    # The paper's figure has UWP, so Iridium's is drawn even where none is measured.
    is_illustrative = links.uwp_ns is None and run.scenario.is_papers_system and run.scenario.link_turns == 1
    cutoff_deg = run.scenario.crosslinks.cutoff_latitude_deg
    for ax, cross in zip(axes, kinds, strict=True):
        own = (links.satellite_a == satellite) | (links.satellite_b == satellite)
        link = int(
            np.argmax((links.cross_plane == cross) * (1 + np.isfinite(links.offset_ns[span]).mean(axis=0) * (1 + own)))
        )
        a, b = links.satellite_a[link], links.satellite_b[link]
        true_ns = crosslink_time_ns[:, a] - crosslink_time_ns[:, b]
        ends = observations.satellites[a], observations.satellites[b]
        vro_ns = links.offset_ns[span, link] - true_ns
        if links.uwp_ns is not None and links.arc is not None:
            arc, uwp_ns = links.arc[span, link], links.uwp_ns[span, link] - true_ns
        elif is_illustrative:
            generator = Streams(run.scenario.seed, run.scenario.trial).of("uwp", *ends)
            arc, one_way_ns = uwp_errors(run.scenario.crosslinks, np.isfinite(vro_ns), observations.step_s, generator)
            uwp_ns = np.where(np.isfinite(vro_ns), (one_way_ns[0] - one_way_ns[1]) / 2.0, np.nan)
        else:
            arc, uwp_ns = np.zeros(len(vro_ns), int), np.full(len(vro_ns), np.nan)
        for each in np.unique(arc[np.isfinite(uwp_ns)]):
            uwp_ns[arc == each] -= np.nanmedian(uwp_ns[arc == each])
        polar = np.abs(run._geometry.latitude_deg[a, span]) > cutoff_deg
        text = f"beyond {cutoff_deg:g}° latitude" if polar.any() else None
        ax.fill_between(minutes, 0, polar, transform=ax.get_xaxis_transform(), color="#f0f0f0", zorder=0, label=text)
        ax.plot(minutes, vro_ns, ".", markersize=2, color=colour(0), label="VRO")
        if np.isfinite(uwp_ns).any():
            ax.plot(minutes, uwp_ns, "-" if run.scenario.link_turns == 1 else ",", color=colour(1), label="UWP")
        ax.set(title=f"{'Cross' if cross else 'In'}-plane, SV {ends[0]} and {ends[1]}", ylabel="Error (ns)")
    axes[-1].set_xlabel("Time (min)")
    legend(axes[0])
    return plate(figure, "crosslinks", links.uwp_ns is not None, is_illustrative)


_MOST_SERIES = 10
_MOST_SATELLITES_NAMED = 40
_MASK_STYLES = dict(zip(MASKS, ["-", "--", ":"], strict=True))


def _series(run: Outcome) -> list[tuple[str, Timing]]:
    several = sum(each.real_time for each in run.metrics.values()) > 1
    return [(f"{each.title}, {label}" if several else each.title, timing) for each, label, timing in timings(run)]


def time_error(run: Outcome) -> Plate | None:
    if not (series := _series(run)):
        return None
    figure, (ax,) = panels()
    scored = np.arange(run.scenario.first_broadcast_epoch, run.scenario.epochs)
    hours = scored * run.scenario.step_s / 3600.0
    for index, (name, timing) in enumerate(series[:_MOST_SERIES]):
        error_ns = timing.error_ns[scored]
        shown = np.union1d(np.arange(len(scored))[thinned(len(scored))], [error_ns.argmin(), error_ns.argmax()])
        order = 2.0 + 1.0 / (1.0 + timing.rms_ns)  # the quieter in front
        ax.plot(hours[shown], error_ns[shown], color=colour(index), linewidth=0.9, zorder=order, label=plain(name))
    ax.set_ylabel("Time error (ns)")
    time_axis([ax], run.scenario)
    legend(ax)
    return plate(figure, "user_time", len(series), _MOST_SERIES)


def masks(run: Outcome) -> Plate | None:
    if not (series := _series(run)):
        return None
    figure, axes = panels(1, 2, 3.8)
    figure.subplots_adjust(right=0.82)
    for ax, field, title in zip(axes, ("mtie", "tdev"), ("MTIE (ns)", "TDEV (ns)"), strict=True):
        for index, (name, timing) in enumerate(series[:_MOST_SERIES]):
            ax.plot(*getattr(timing, field), ".-", color=colour(index), markersize=3, label=plain(name))
        tau_s = np.geomspace(run.scenario.step_s, series[0][1].mtie.tau_s[-1], 300)
        for name, mask in MASKS.items():
            limits_ns = limit_ns(getattr(mask, field), tau_s)
            ax.plot(tau_s, limits_ns, _MASK_STYLES[name], color="#333333", linewidth=1.0, label=name)
        _finish_against_tau(ax, title)
    legend(axes[-1])
    return plate(figure, "masks", len(series), _MOST_SERIES)


def _finish_against_tau(ax: Axes, title: str) -> None:
    log_log(ax, xlabel="τ (s)", title=title)
    ax.xaxis.set_major_locator(LogLocator(numticks=5))


def position_map(run: Outcome, label: str) -> Plate | None:
    found = positionings(run).get(label)
    if not found or not found.fix_share:
        return None
    share = np.isfinite(found.position_error_m).mean(axis=0)
    median_m = np.full(share.shape, np.nan)
    median_m[share > 0.0] = np.nanmedian(found.position_error_m[:, share > 0.0], axis=0)
    figure, (size, often) = panels(2, 1, 8.6, legend=False, hspace=0.22)
    low_m, high_m = np.nanquantile(median_m, [0.02, 0.98])
    norm = LogNorm(low_m, high_m) if is_wide([low_m, high_m]) else Normalize()
    _shade(size, median_m, norm, "Median position error (m)")
    _shade(often, np.where(share > 0.0, 100.0 * share, np.nan), Normalize(0.0), "Time with four satellites in view (%)")
    return plate(figure, "position", label)


def _shade(ax: Axes, cells: Floats, norm: Normalize, title: str) -> None:
    draw_world(ax)
    latitude_deg = np.degrees(np.arcsin(SINE_LATITUDE_EDGES))
    mesh = ax.pcolormesh(LONGITUDE_EDGES_DEG, latitude_deg, cells, cmap="viridis", norm=norm, zorder=1)
    ax.add_collection(PolyCollection(land_deg(), facecolors="none", edgecolors="#c4bfb4", linewidths=0.5, zorder=2))
    bar = ax.figure.colorbar(mesh, ax=ax, format="{x:g}", fraction=0.05, pad=0.02)
    if isinstance(norm, LogNorm):
        bar.locator = LogLocator(subs=(1.0, 2.0, 5.0), numticks=12)
    bar.ax.yaxis.set_minor_locator(NullLocator())
    ax.set_title(title)


def time_scale(run: Outcome) -> Plate | None:
    if not (scales := time_scales(run)):
        return None
    figure, axes = panels(1, 3, 3.6)
    figure.subplots_adjust(wspace=0.42, right=0.83, left=0.07)
    one = next(iter(scales.values()))
    for column, (ax, title) in enumerate(zip(axes, ("ADEV", "TDEV (ns)", "MTIE (ns)"), strict=True)):
        for index, (label, each) in enumerate(scales.items()):
            ax.plot(one.tau_s, each.scale[column], ".-", color=colour(index), label=plain(label, 20))
        ax.plot(one.tau_s, one.best_clock[column], "--", color="#777777", label="best clock")
        ax.plot(one.tau_s, one.ideal[column], color="black", label="ideal ensemble")
        # A link noise of zero has no place on a logarithmic axis. The last panel gets only the legend's entry.
        if column != 1 and one.link_adev is not None and one.link_adev.any():
            floor = one.link_adev if column == 0 else np.full(len(one.tau_s), np.nan)
            ax.plot(one.tau_s, floor, ":", color="#777777", label="link noise")
        if ax.dataLim.y1 > 0.0:
            _finish_against_tau(ax, title)
    legend(axes[-1])
    return plate(figure, "time_scale")


def clock_weights(run: Outcome, label: str) -> Plate | None:
    scale = time_scales(run).get(label)
    if not scale or not (weights := scale.weights):
        return None
    figure, (ax,) = panels()
    names = run.observations.satellites
    place = np.arange(len(names))
    ax.bar(place, weights.ideal, color="#cccccc", label="ideal")
    ax.errorbar(place, weights.fitted, weights.standard_error, fmt="o", markersize=3, color=colour(0), label="fitted")
    every = -(-len(names) // _MOST_SATELLITES_NAMED)
    ax.set_xticks(place[::every], names[::every], fontsize=7)
    ax.set(xlabel="SV", ylabel="Weight")
    ax.grid(False, axis="x")
    legend(ax)
    return plate(figure, "clock_weights", label, weights.tau_s)
