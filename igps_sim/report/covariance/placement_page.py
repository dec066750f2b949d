"""The report of a placing of stations."""

from matplotlib.ticker import MaxNLocator

from estimator.files.output import OutputFolder
from estimator.report.pages import write_page
from estimator.report.style import Plate, colour, house_style, legend, panels, plate
from igps_sim.covariance.placement import Placement
from igps_sim.report.covariance.against_time import against_time
from igps_sim.report.covariance.words import placement_rows, placement_sentence
from igps_sim.report.system import scenario_lines
from igps_sim.report.world_map import draw_stations, draw_world, land_deg

_REQUIREMENT_IN_VIEW = 2.0  # times the largest bound


def placement_plates(placement: Placement) -> list[Plate]:
    with house_style():
        return [_map(placement), _against_count(placement), against_time(placement.scenario, placement.bound)]


def write_placement_page(output: OutputFolder, placement: Placement, scenario_text: str, figures: str) -> None:
    plates = placement_plates(placement)
    write_page(
        output,
        "igps_sim.report:design.html",
        plates,
        figure_format=figures,
        title="Where to put stations",
        scenario_text=scenario_text,
        system=scenario_lines(placement.scenario, placement._inputs),
        cites_paper=False,
        statements=[("neutral", placement_sentence(placement))],
        notes=placement.bound.left_out,
        leading=plates[:-1],
        heading="The best network found of each size",
        explanation="The search is not exhaustive, and tries most for the size that was asked for. "
        "scenario.yaml, beside this page, has the chosen stations and runs as it is.",
        rows=placement_rows(placement),
        text_columns=2,
        later=plates[-1:],
    )


def _map(placement: Placement) -> Plate:
    figure, (ax,) = panels(height=4.4)
    draw_world(ax)
    chosen = {each.name for each in placement.scenario.stations}
    if others := [each for each in placement.candidates if each.name not in chosen]:
        longitudes_deg = [(each.longitude_deg + 180) % 360 - 180 for each in others]
        ax.plot(longitudes_deg, [each.latitude_deg for each in others], ".", color="#666666", label="not chosen")
    draw_stations(ax, placement.scenario.stations)
    legend(ax)
    caption = f"Among {len(placement.candidates)} sites."
    caption += " Coastlines are GSHHG's, by Wessel and Smith." * bool(land_deg())
    return plate(figure, "map", "The chosen stations", caption)


def _against_count(placement: Placement) -> Plate:
    figure, (ax,) = panels()
    bounds_ns, given = [each.bound_2sigma_ns for each in placement.by_count.values()], placement.given
    ax.plot(list(placement.by_count), bounds_ns, "o-", color=colour(0), label="best found")
    if given.stations:
        ax.plot(len(given.stations), given.bound_2sigma_ns, "s", color=colour(1), label="the scenario's own")
    if (requirement_ns := placement.scenario.requirement_ns) <= _REQUIREMENT_IN_VIEW * max(bounds_ns):
        ax.axhline(requirement_ns, color="#888888", linestyle=":", label="requirement")
    ax.set(xlabel="Stations", ylabel="Bound, 2σ (ns)", ylim=(0.0, 1.05 * ax.get_ylim()[1]))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    legend(ax)
    return plate(figure, "count", "The error against the number of stations", "Over the scored epochs.")
