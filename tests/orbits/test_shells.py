import numpy as np
import pytest
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from estimator.ranging import MARGIN
from igps_sim import InputError
from igps_sim.geometry.layout import geometry_of
from igps_sim.scenario.inputs import Inputs
from tests.helpers import run, scenario

LOW = {"pattern": "delta", "planes": 4, "slots": 9, "inclination_deg": 53, "altitude_km": 1080}
HIGH = {"pattern": "star", "planes": 2, "slots": 5, "inclination_deg": 88, "altitude_km": 20000}


def geometry(constellation, **more):
    return geometry_of(scenario({"duration_hours": 2, "stations": 0, "constellation": constellation}, more), Inputs())


def lowest_heights_km(built):
    """(link, epoch) by trying points along each path."""
    position_km, links = built.ephemeris.position_teme_m[:, MARGIN:-MARGIN] / 1e3, built.topology
    a, b = position_km[links.satellite_a], position_km[links.satellite_b]
    return np.min([np.linalg.norm(a + share * (b - a), axis=-1) for share in np.linspace(0, 1, 101)], axis=0) - 6378.137


def between_shells(built):
    return (built.topology.satellite_a < 36) & (built.topology.satellite_b >= 36)


def test_each_shell_flies_as_it_would_alone():
    both, low, high = geometry({"shells": [LOW, HIGH]}), geometry(LOW), geometry(HIGH)
    assert both.satellites == tuple(str(sv) for sv in range(1, 47))
    assert [len(plane) for plane in both.fleet.planes] == [9] * 4 + [5] * 2
    alone_m = np.concatenate([low.ephemeris.position_teme_m, high.ephemeris.position_teme_m])
    assert np.array_equal(both.ephemeris.position_teme_m, alone_m)
    alone = np.concatenate([low.topology.live, high.topology.live])
    assert np.array_equal(both.topology.live[~between_shells(both)], alone)
    radius_km = np.linalg.norm(alone_m, axis=-1).mean(axis=1) / 1e3
    np.testing.assert_allclose(radius_km - 6378.137, [1080] * 36 + [20000] * 10, rtol=2e-3)


def test_links_between_heights_are_kept_until_the_earth_is_in_the_way():
    built = geometry({"shells": [LOW, HIGH], "shell_links": 10}, **{"crosslinks.cutoff_latitude_deg": 90})
    heights_km, live = lowest_heights_km(built)[between_shells(built)], built.topology.live[between_shells(built)]
    assert 50 <= heights_km[live].min() < 55
    assert live.sum(axis=0).tolist() == [10] * live.shape[1]
    for end in (built.topology.satellite_a, built.topology.satellite_b):
        ends = end[between_shells(built)]
        assert max(live[ends == satellite].sum(axis=0).max() for satellite in set(ends)) == 1


@pytest.mark.parametrize(("design", "parts"), [({}, 1), ({"shell_links": 0}, 2)])
def test_gateways_join_the_shells(design, parts):
    links = geometry({"shells": [LOW, HIGH], **design}).topology
    graph = coo_array((np.ones(len(links.live)), (links.satellite_a, links.satellite_b)), (46, 46))
    assert connected_components(graph, directed=False)[0] == parts


def test_two_shells_run():
    result = run({"duration_hours": 2, "constellation.shells": [LOW, LOW | {"planes": 2, "inclination_deg": 88}]})
    assert len(result.summary()["planes"]) == 6
    assert result.metrics["calibrating"].meets_requirement


@pytest.mark.parametrize(
    ("design", "message"),
    [
        ({"shells": [LOW], "planes": 3}, "planes has no effect together with `shells`"),
        ({"shells": [LOW], "elements": "a.tle"}, "not both"),
        ({"shells": [LOW, HIGH, LOW]}, "shells 0 and 2 put satellites in the same places"),
        ({"shells": [LOW | {"slots": 300}, HIGH | {"slots": 500}]}, "2,200 satellites is beyond"),
        ({"shells": [{"plane": 3}]}, "shells.0.plane: unknown key.*planes"),
    ],
)
def test_impossible_shells_are_refused(design, message):
    with pytest.raises(InputError, match=message):
        scenario({"constellation": design})
