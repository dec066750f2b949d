"""A damaged file gives a result or a clear error: never a traceback, and never a NaN."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sgp4.exporter import export_omm, export_tle

import estimator
import igps_sim
from estimator.files.observation_folder import write_observations
from estimator.files.output import open_output
from igps_sim.orbits.fleet import build_fleet
from igps_sim.scenario.system import Constellation
from tests.helpers import SMALL, world

pytestmark = pytest.mark.filterwarnings("ignore::estimator.InputWarning")
many = settings(max_examples=4 * settings().max_examples)
PIECES = [
    b"",
    b"\n",
    b" ",
    b"\t",
    b",",
    b";",
    b'"',
    b"-",
    b".",
    b":",
    b"#",
    b"0",
    b"9",
    b"e9",
    b"e-99",
    b"nan",
    b"[",
    b"{",
    b"&a",
    b"*a",
    b"<",
    b"\xff",
    b"\0",
    "٣".encode(),
]
EDITS = st.lists(
    st.tuples(
        st.integers(0, 9999), st.sampled_from([0, 1, 1, 3, 80, 10**6]), st.sampled_from(PIECES) | st.binary(max_size=3)
    ),
    min_size=1,
    max_size=3,
)
TINY = {"duration_hours": 0.15}
SCENARIO = b"""start: 2011-12-16T20:49:19Z
seed: 3
constellation: {planes: 2, slots: 9, inclination_deg: 86.4, eccentricity: 0.001}
clocks:
  adev_points: [[10, 2.0e-12], [1000, 3.0e-12]]
  adjustments: {interval_hours: 0.1, threshold_ns: 5000}
stations:
  - {name: Pole, latitude_deg: 80.0, longitude_deg: 15.0, calibrated: true}
crosslinks: {uwp: true, in_plane_noise_ns: 2, in_plane_systematic_ns: 10}
downlinks: {noise_ns: 600, phase: true, elevation_mask_deg: 8}
faults: {satellite_cutoffs: [{sv: 3, start_hours: 0.05}], crosslink_outliers: {fraction: 0.01}}
filters: [{name: paper, options: {process_noise_ns2: 25}}, smoothed, calibrating]
"""


def damaged(content, edits):
    for place, length, piece in edits:
        at = place * len(content) // 10_000
        content = content[:at] + piece + content[at + length :]
    return content


def runs_or_refuses(path, overrides):
    try:
        summary = igps_sim.run(igps_sim.load_scenario(path, overrides)).summary()
    except igps_sim.InputError as error:
        assert not str(error).startswith("filter "), "a built-in filter gave a bad estimate"
        return False
    json.dumps(summary, allow_nan=False)
    return True


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("damage")


@pytest.fixture(scope="module")
def samples(folder):
    orbits = list(build_fleet(Constellation(planes=1), 1e9).orbits.values())
    for number, orbit in enumerate(orbits):
        orbit.satnum_str, orbit.classification, orbit.intldesg = str(70000 + number), "U", "11001A"
    messages = [export_omm(orbit, f"IRIDIUM {number}") for number, orbit in enumerate(orbits)]
    texts = {
        "tle": "\n".join(line[:68] for orbit in orbits for line in export_tle(orbit)),  # no checksum to catch damage
        "json": json.dumps(messages),
        "kvn": "\n".join(f"{key} = {value}" for each in messages for key, value in each.items()),
        "csv": "\n".join(",".join(map(str, row)) for row in [messages[0], *(each.values() for each in messages)]),
        "xml": "<n>"
        + "".join("<segment>" + "".join(f"<{k}>{v}</{k}>" for k, v in each.items()) + "</segment>" for each in messages)
        + "</n>",
        "record": "time_s,phase_ns\n" + "".join(f"{10 * t},{np.sin(t):.4f}\n" for t in range(40)),
    }
    with open_output(folder, "run") as output:
        write_observations(
            output,
            ".",
            world(
                SMALL,
                {"duration_hours": 0.08, "crosslinks.uwp": True, "downlinks.phase": True, "stations": ["Svalbard"]},
            )[1],
        )
    return {kind: text.encode() for kind, text in texts.items()} | {
        name: (folder / name).read_bytes() for name in ("crosslinks.csv", "downlinks.csv", "assumptions.json")
    }


def input_key(kind):
    return "clocks.record" if kind == "record" else "constellation.elements"


@pytest.mark.parametrize("kind", ["tle", "json", "kvn", "csv", "xml", "record"])
def test_the_undamaged_samples_run(folder, samples, kind):
    (folder / "input").write_bytes(samples[kind])
    (folder / "s.yaml").write_bytes(SCENARIO)
    assert runs_or_refuses(folder / "s.yaml", TINY)
    assert runs_or_refuses(None, TINY | {input_key(kind): folder / "input", "filters": "paper"})


@many
@given(EDITS)
def test_a_damaged_scenario(folder, edits):
    (folder / "s.yaml").write_bytes(damaged(SCENARIO, edits))
    runs_or_refuses(folder / "s.yaml", TINY | {"constellation.planes": 2, "constellation.slots": 9})


@many
@given(st.sampled_from(["tle", "json", "kvn", "csv", "xml", "record"]), EDITS)
def test_a_damaged_element_file_or_clock_record(folder, samples, kind, edits):
    (folder / "input").write_bytes(damaged(samples[kind], edits))
    runs_or_refuses(None, TINY | {input_key(kind): folder / "input", "constellation.planes": 1})


@many
@given(st.sampled_from(["crosslinks.csv", "downlinks.csv", "assumptions.json"]), EDITS)
def test_a_damaged_observation_file(folder, samples, name, edits):
    (folder / name).write_bytes(damaged(samples[name], edits))
    try:
        observations = estimator.read_observations(folder)
    except estimator.InputError as error:
        assert ".csv" in str(error) or ".json" in str(error)
        return
    finally:
        (folder / name).write_bytes(samples[name])
    for each in ("paper", "calibrating") if len(observations.time_s) < 10_000 else ():
        assert np.isfinite(estimator.estimate(observations, each).bias_ns).all()
