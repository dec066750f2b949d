"""estimates.clk in other people's software, and beside the files that the IGS publishes."""

import json
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest

from estimator import Estimates
from estimator.files.clock_products import clock_lines
from estimator.observations import Relativity
from estimator.support.timescale import utc_text
from tests import synthetic
from tests.helpers import estimate_command

LIGHT_M_PER_S = 299_792_458.0
GM_M3_PER_S2 = 3.986004418e14
EARTH_RAD_PER_S = 7.2921151467e-5
AXIS_M, ECCENTRICITY = 26_560e3, 0.02
MOTION_RAD_PER_S = np.sqrt(GM_M3_PER_S2 / AXIS_M**3)
NOON_GPS_S = 2100 * 604_800 + 43_200  # 5 April 2020. Times below count from here.
USER_M = np.array([6_378_137.0, 0.0, 0.0])
# For each satellite at noon: the longitude and latitude below it, and its mean anomaly, in radians.
SKY = np.array([[0, 0, 1.6], [0.8, 0.1, -1.5], [-0.8, 0.2, -1.2], [0.1, 0.8, 4.0], [0.2, -0.8, 0.3], [-0.5, -0.6, 2.0]])
CODES = [f"G{number:02d}" for number in range(1, len(SKY) + 1)]
CLOCKS_NS = 1000.0 + 200.0 * np.arange(len(SKY))


def inertial_m(time_s):
    """(satellite, xyz) on Kepler's ellipses, in the frame that is the Earth's at noon."""
    longitude, latitude, anomaly = SKY.T
    eccentric = mean = anomaly + MOTION_RAD_PER_S * time_s
    for _ in range(10):
        eccentric = mean + ECCENTRICITY * np.sin(eccentric)
    plane_m = AXIS_M * (np.cos(eccentric) - ECCENTRICITY + 1j * np.sqrt(1 - ECCENTRICITY**2) * np.sin(eccentric))
    plane_m *= np.exp(-1j * anomaly)
    up = np.array([np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)])
    east = np.array([-np.sin(longitude), np.cos(longitude), 0 * longitude])
    return (plane_m.real * up + plane_m.imag * east).T


def signal_ns(time_s):
    """Each clock with its periodic relativity, −2 r·v / c²."""
    velocity = inertial_m(time_s + 0.5) - inertial_m(time_s - 0.5)
    return CLOCKS_NS - 2e9 * np.sum(inertial_m(time_s) * velocity, axis=1) / LIGHT_M_PER_S**2


def write_downlinks(folder, times_s):
    """With relativity in them, and stated as two terms of sin E = sin M + (e / 2) sin 2M + ..."""
    size_ns = 2e9 * np.sqrt(GM_M3_PER_S2 * AXIS_M) * ECCENTRICITY / LIGHT_M_PER_S**2
    relativity = {
        code: [
            {
                "amplitude_ns": size_ns * (ECCENTRICITY / 2) ** (order - 1),
                "period_s": 2 * np.pi / (order * MOTION_RAD_PER_S),
                "peak_gps_s": NOON_GPS_S - (anomaly + np.pi / (2 * order)) / MOTION_RAD_PER_S,
            }
            for order in (1, 2)
        ]
        for code, anomaly in zip(CODES, SKY[:, 2], strict=True)
    }
    rows = [
        f"{utc_text(NOON_GPS_S + time_s)},Home,{code},{-value_ns}"
        for time_s in times_s
        for code, value_ns in zip(CODES, signal_ns(time_s), strict=True)
    ]
    folder.mkdir()
    (folder / "downlinks.csv").write_text("\n".join(["time,station,sv,residual_ns", *rows]))
    return {"relativity": relativity}


def write_receiver_files(folder):
    """One epoch of a receiver with a perfect clock, precise orbits, and the broadcast file that RTKLIB insists on."""

    def header(*records):
        return [f"{content:60}{label}" for content, label in (*records, ("", "END OF HEADER"))]

    travel_s = np.zeros(len(SKY))
    for _ in range(4):
        travel_s = np.linalg.norm(inertial_m(-travel_s) - USER_M, axis=1) / LIGHT_M_PER_S
    ranges_m = LIGHT_M_PER_S * (travel_s - 1e-9 * signal_ns(0.0))
    measured = header((f"{'3.03':>9}{'':11}{'O':20}G", "RINEX VERSION / TYPE"), ("G    1 C1C", "SYS / # / OBS TYPES"))
    measured.append(f"> 2020 04 05 12 00  0.0000000  0{len(SKY):3d}")
    measured += [f"{code}{range_m:14.3f}" for code, range_m in zip(CODES, ranges_m, strict=True)]

    broadcast = header((f"{'3.03':>9}{'':11}{'N':20}G", "RINEX VERSION / TYPE"))
    fields = np.zeros((7, 4))
    fields[1, 3], fields[2, 0], fields[4, 2] = np.sqrt(AXIS_M), 43_200, 2100  # and the week and its second
    for code in CODES:
        broadcast.append(f"{code} 2020 04 05 12 00 00{1e-9:19.12E}{0:19.12E}{0:19.12E}")
        broadcast += ["    " + "".join(f"{value:19.12E}" for value in line) for line in fields]

    orbits = ["#cP2020  4  5 10  0  0.00000000      17", "##", f"+  {len(SKY):3d}   {''.join(CODES)}"]
    orbits += ["+"] * 4 + ["++"] * 5 + ["%c G  cc GPS", "%c", "%f", "%f", "%i", "%i"] + ["/*"] * 4
    for minute in range(-120, 121, 15):
        x, y, z = inertial_m(60.0 * minute).T / 1000
        fixed = (x + 1j * y) * np.exp(-60j * EARTH_RAD_PER_S * minute)
        orbits.append(f"*  2020  4  5 {12 + minute // 60:2d} {minute % 60:2d}  0.00000000")
        # Its own clocks are a microsecond off, so it shows if RTKLIB falls back on them.
        orbits += [
            f"P{code}{xy.real:14.6f}{xy.imag:14.6f}{own:14.6f}{0.001:14.6f}"
            for code, xy, own in zip(CODES, fixed, z, strict=True)
        ]
    options = ["pos1-posmode=single", "pos1-ionoopt=off", "pos1-tropopt=off", "pos1-sateph=precise"]
    options += ["out-solformat=xyz", "out-outstat=state"]
    for name, lines in (("a.obs", measured), ("a.nav", broadcast), ("a.sp3", [*orbits, "EOF"]), ("a.conf", options)):
        (folder / name).write_text("\n".join(lines) + "\n")


@pytest.mark.skipif(not shutil.which("rnx2rtkp"), reason="RTKLIB")
def test_rtklib_finds_a_receivers_place_and_time_from_our_clocks(tmp_path):
    settings = write_downlinks(tmp_path / "in", range(-1800, 301, 60))
    (tmp_path / "in/assumptions.json").write_text(json.dumps(settings))
    estimate_command(tmp_path / "in", "--out", tmp_path, "--calibrated=Home", "--rinex-version=3.00", "--no-report")
    write_receiver_files(tmp_path)
    command = ["rnx2rtkp", "-k", "a.conf", "-o", "a.pos", "a.obs", "a.nav", "a.sp3", "estimates.clk"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    state = {line[:4]: line.split(",") for line in (tmp_path / "a.pos.stat").read_text().splitlines()}
    # Relativity reaches 46 ns here, which is 14 m.
    assert np.linalg.norm(np.array(state["$POS"][4:7], float) - USER_M) < 0.3
    assert abs(float(state["$CLK"][5])) < 1.0


def test_relativity_is_in_the_table_and_not_in_the_clock_file_even_after_resuming(tmp_path):
    settings = write_downlinks(tmp_path / "first", range(-1800, -299, 60))
    (tmp_path / "first/assumptions.json").write_text(json.dumps(settings))
    write_downlinks(tmp_path / "second", range(-240, 1, 60))  # only the state knows of relativity
    options = ["--calibrated", "Home", "--no-report"]
    estimate_command(tmp_path / "first", "--out", tmp_path / "1", *options)
    estimate_command(tmp_path / "second", "--out", tmp_path / "2", "--resume", tmp_path / "1", *options)
    text = (tmp_path / "2/estimates.clk").read_text()
    in_file_ns = [1e9 * float(line.split()[9]) for line in text.splitlines()[-len(SKY) :]]
    in_table_ns = np.loadtxt(tmp_path / "2/estimates.csv", delimiter=",", skiprows=1, usecols=2)[-len(SKY) :]
    np.testing.assert_allclose(in_file_ns, CLOCKS_NS, atol=0.2)
    np.testing.assert_allclose(in_table_ns, signal_ns(0.0), atol=0.2)
    assert "Periodic relativity: removed from every clock." in text


def lines_of(version, **changes):
    observations = replace(synthetic.observe(np.zeros((1, 32)), []), **changes)
    estimates = Estimates(np.full((1, 32), 269108.4288582), np.full((1, 32), 0.0150749052824))
    return "".join(clock_lines(observations, estimates, {f"G{n + 1:02d}": n for n in range(32)}, version)).splitlines()


@pytest.mark.parametrize(("known", "remark"), [(0, "none is removed"), (2, "removed from G01 G02.")])
def test_the_header_says_which_clocks_have_had_relativity_removed(known, remark):
    terms = np.array([[[5.0 * (n < known), 43_080.0, 0.0]] for n in range(32)])
    assert remark in "".join(lines_of("3.00", relativity=Relativity(terms)))


def test_version_3_00_has_the_columns_of_an_igs_product(data):
    product = [line.rstrip() for line in (data / "rinex/igs15904.clk").read_text().splitlines()]
    ours = lines_of("3.00", start_gps_s=(1590 * 7 + 4) * 86_400.0)
    for line in product:
        if line[60:] in ("LEAP SECONDS", "# OF SOLN SATS", "PRN LIST", "END OF HEADER"):
            assert line in ours
    assert (ours[0][:21], ours[0][60:]) == (product[0][:21], product[0][60:])
    theirs, own = (next(line for line in lines if line.startswith("AS G02")) for lines in (product, ours))
    # The product puts a digit before the point, and the specification's example a zero.
    assert (own[:40], len(own)) == (theirs[:40], len(theirs))
    for field in (slice(40, 59), slice(60, 79)):
        assert float(own[field]) == pytest.approx(float(theirs[field]), rel=1e-11, abs=0)


@pytest.mark.parametrize(("version", "width", "name_width"), [("3.00", 60, 4), ("3.04", 65, 9)])
def test_the_header_has_each_record_of_the_specifications_example_in_order(data, version, width, name_width):
    def labels(lines, width):
        found = [line[width:].strip().removesuffix(" GNSS") for line in lines]
        return list(dict.fromkeys(found[: found.index("END OF HEADER")]))

    example = (data / "rinex/Exple_analysis_1_304.clk").read_text().splitlines()
    ours = lines_of(version, stations=("Here", "Tromsø, on the roof", "Tromsø, on the mast"))
    assert labels(ours, width) == labels(example, 65)
    names = [line[: name_width + 1] for line in ours if line[width:] == "SOLN STA NAME / NUM"]
    assert len({name for name in names if name.endswith(" ")}) == 3


def test_another_version_is_refused(tmp_path):
    result = estimate_command(tmp_path, "--out", tmp_path / "out", "--rinex-version", "2.00")
    assert (result.exit_code, "give 3.00 or 3.04" in result.stderr) == (2, True)
