"""Export, python -m estimator, and tables as users save them."""

import gzip
import io
from dataclasses import fields, replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from estimator import Estimates, InputError, InputWarning, estimate, read_observations
from estimator.diagnostics import doubts, evidence
from estimator.estimates import Alert
from estimator.files.clock_products import clock_lines
from estimator.files.estimates_out import write_estimates
from estimator.files.observation_folder import write_observations
from estimator.files.output import open_output
from tests import synthetic
from tests.helpers import PAPER, SMALL, allowing, estimate_command, sets, simulate_command, world

NAMES = ("crosslinks.csv", "downlinks.csv")
EVERYTHING = {
    "start": "2016-12-31T23:30:00Z", "crosslinks.uwp": True, "downlinks.phase": True, "downlinks.multipath_ns": 40,
    "clocks.adjustments.interval_hours": 1, "faults.gps_losses": {"start_hours": 0.5},
}  # fmt: skip


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    assert simulate_command(PAPER, "--out", folder, "--export", "--no-report", *sets(SMALL | EVERYTHING)).exit_code == 0
    return folder


@pytest.mark.parametrize("name", ["paper", "calibrating"])
def test_a_round_trip_over_a_leap_second_gives_the_runs_own_estimates(exported, tmp_path, name):
    assert (
        estimate_command(
            exported / "observations", "--out", tmp_path, "--filter", name, "--calibrated", "Boulder"
        ).exit_code
        == 0
    )
    table, truth = pd.read_csv(tmp_path / "estimates.csv"), pd.read_csv(exported / "truth.csv")
    with xr.open_dataset(exported / "run.nc") as own:
        for column in ("bias_ns", "sigma_ns"):
            np.testing.assert_allclose(table[column], own[column].sel(filter=name).values.ravel(), rtol=0, atol=0.01)
        np.testing.assert_allclose(truth.signal_ns, own.true_signal_ns.values.ravel(), rtol=0, atol=1e-4)
        assert len(pd.read_csv(tmp_path / "adjustments.csv")) == (own.detection_filter == name).sum() > 10
    assert table[["time", "sv"]].equals(truth[["time", "sv"]])
    assert "2016-12-31T23:59:60Z" in set(table.time)
    assert (tmp_path / "stations.csv").exists() == (name == "calibrating")


@pytest.mark.parametrize(("version", "name"), [("3.00", "G01 "), ("3.04", "G01      ")])
def test_the_rinex_file_reads_back_in_gnss_lib_py(exported, tmp_path, version, name):
    from gnss_lib_py import Clk

    options = ["--filter", "paper", "--rinex-system", "G", "--rinex-version", version, "--no-report"]
    estimate_command(exported / "observations", "--out", tmp_path, *options)
    clock, table = Clk(str(tmp_path / "estimates.clk")), pd.read_csv(tmp_path / "estimates.csv")
    observations = read_observations(exported / "observations")
    relativity_ns = observations.relativity.at(observations.start_gps_s + observations.time_s).ravel()
    np.testing.assert_allclose(clock["b_sv_m"] / 0.299792458, table.bias_ns - relativity_ns, rtol=0, atol=1e-3)
    assert clock["sv_id"].tolist() == table.sv.tolist()
    assert set(np.diff(np.unique(clock["gps_millis"]))) == {10_000}
    assert f"AS {name} 2016 12 31 23 30 17.000000" in (tmp_path / "estimates.clk").read_text()  # GPS time


def test_rinex_columns_are_those_of_the_specifications_example(data):
    example = (data / "rinex/Exple_analysis_1_304.clk").read_text().splitlines()
    observations = replace(synthetic.observe(np.zeros((1, 16)), []), start_gps_s=(5303 * 24 + 20) * 3600.0 + 59 * 60)
    estimates = Estimates(np.full((1, 16), -123456789.012), np.full((1, 16), -12345678.9012))
    ours = "".join(clock_lines(observations, estimates, {f"G{n + 1:02d}": n for n in range(16)})).splitlines()
    assert ours[-1] == next(line for line in example if line.startswith("AS G16")).rstrip()
    for label in ("RINEX VERSION / TYPE", "TIME SYSTEM ID", "PRN LIST", "END OF HEADER"):
        theirs = next(line for line in example if label in line).rstrip()
        assert theirs.replace("G13 G14 G15 G16 G17 G18", "G11 G12 G13 G14 G15 G16") in ours


def test_over_99_satellites_go_on_in_a_second_rinex_file(tmp_path):
    observations = synthetic.observe(np.zeros((2, 120)), synthetic.ring(120))
    with open_output(tmp_path, "estimates") as output:
        write_estimates(output, observations, estimate(observations, "paper"), "L")
    assert "L21 = SV 120" in (tmp_path / "estimates_2.clk").read_text()


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    folder = tmp_path_factory.mktemp("clean")
    with open_output(folder, "run") as output:
        write_observations(output, ".", world(SMALL, {"duration_hours": 0.25, "crosslinks.uwp": True})[1])
    return {name: (folder / name).read_text() for name in NAMES}, read_observations(folder)


def read(folder, texts, change, only=NAMES):
    for name, text in texts.items():
        content = change(text) if name in only else text
        (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_observations(folder)


def via_pandas(change, **options):
    return lambda text: change(pd.read_csv(io.StringIO(text))).to_csv(index=False, **options)


def swap_ends(table):
    if "sv_a" not in table:
        return table
    return pd.concat(
        [
            table[::2],
            table[1::2].assign(
                sv_a=table.sv_b[1::2],
                sv_b=table.sv_a[1::2],
                offset_ns=-table.offset_ns[1::2],
                uwp_ns=-table.uwp_ns[1::2],
            ),
        ]
    )


VARIANTS = {
    "semicolons and decimal commas": via_pandas(lambda table: table, sep=";", decimal=","),
    "quoted decimal commas": via_pandas(lambda table: table, decimal=",", quoting=1),
    "tabs in UTF-16": lambda text: text.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "aligned with spaces": lambda text: text.replace(",", "   ").replace("\n", " \n  "),
    "spaces after commas": lambda text: text.replace(",", " , "),
    "gzip": lambda text: gzip.compress(text.encode()),
    "header case and order": via_pandas(
        lambda table: table[table.columns[::-1]].rename(columns=lambda name: name.upper().replace("_NS", " (ns)"))
    ),
    "extra columns": via_pandas(lambda table: table.reset_index().assign(note="a, b", empty="")),
    "a title, comments, blanks": lambda text: (
        "sep=,\nCampaign 7, day 2\n# time, sv: see notes\n\n" + text.replace("\n", "\n# it's \"fine\n\n,,,\n", 3)
    ),
    "a commented header": lambda text: "# " + text,
    "trailing separators": lambda text: text.replace("\n", ",\n"),
    "shuffled and repeated": via_pandas(lambda table: pd.concat([table, table[:99]]).sample(frac=1, random_state=1)),
    "joined to itself": lambda text: text + text,
    "either end first": via_pandas(swap_ends),
    "local time": via_pandas(lambda table: table.assign(time=pd.to_datetime(table.time).dt.tz_convert("+05:30"))),
    "labels as floats": via_pandas(
        lambda table: table.astype({name: float for name in table if name.startswith("sv")})
    ),
    "kinds in other spellings": lambda text: text.replace("in_plane", "In-Plane"),
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_ordinary_tables_give_the_same_observations(clean, tmp_path, variant):
    found = read(tmp_path, clean[0], VARIANTS[variant])
    assert (found.start_gps_s, found.satellites, found.stations) == (
        clean[1].start_gps_s,
        clean[1].satellites,
        clean[1].stations,
    )
    for ours, theirs in ((found.crosslinks, clean[1].crosslinks), (found.downlinks, clean[1].downlinks)):
        for field in fields(ours):
            np.testing.assert_array_equal(getattr(ours, field.name), getattr(theirs, field.name))


def test_times_off_the_grid_are_never_used_early(clean, tmp_path):
    def jitter(table):
        shift_s = np.select([table.index % 7 == 1, table.index % 7 == 2, table.index % 7 == 3], [0.3, -0.4, -4.0]) * (
            table.index > 40
        )
        return table.assign(time=pd.to_datetime(table.time) + pd.to_timedelta(shift_s, "s"))

    found = read(tmp_path, clean[0], via_pandas(jitter), only=NAMES[:1])
    np.testing.assert_array_equal(found.crosslinks.offset_ns, clean[1].crosslinks.offset_ns)


def test_empty_cells_and_gaps_are_missing_measurements(clean, tmp_path):
    holes = via_pandas(
        lambda table: (
            table.assign(offset_ns=table.offset_ns.mask(table.index % 50 == 9))
            .drop(columns=["uwp_ns", "arc"])
            .drop(range(500, 900))
        )
    )
    with pytest.warns(InputWarning, match="line 11: this row has no offset_ns"):
        found = read(tmp_path, clean[0], holes, only=NAMES[:1])
    have = np.isfinite(found.crosslinks.offset_ns)
    np.testing.assert_array_equal(found.crosslinks.offset_ns[have], clean[1].crosslinks.offset_ns[have])
    assert np.isfinite(estimate(found).bias_ns).all()


ROW = "2020-01-01T00:00:00Z,1,2,in_plane,5.0\n"


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (ROW + ROW.replace("5.0", "6.0"), "line 3: this row has the same time and link as line 2"),
        (ROW + ROW.replace("5.0", "5,0"), "line 3: this row has more cells"),
        (ROW.replace("5.0", "5,0,1,2"), "line 2: this row has more cells"),
        (ROW + "\n# note\n" + ROW.replace("5.0", "five"), "line 5: 'offset_ns' is 'five'"),
        (ROW.replace("5.0", '"1,234"'), "decimals or thousands"),
        (ROW.replace("5.0", '"1,234.5"'), "both commas and points"),
        (ROW.replace("5.0", "inf"), "beyond"),
        (ROW.replace("in_plane", "up"), "line 2: kind is 'up'"),
        (ROW.replace(",2,", ",1,"), "same satellite"),
        (ROW.replace(",2,", ",,"), "line 2: the cell of 'sv_b' is empty"),
        (ROW + ROW.replace("2020-01-01T", "01/02/2020 "), "line 3: .* day or the month"),
        (ROW * 2 + ROW.replace("2020", "2120"), "line 4: .* 60 days"),
        (ROW + ROW.replace("in_plane", '"in_plane'), "line 3: a quote is never closed"),
    ],
)
@allowing("holds no downlink")
def test_doubtful_tables_are_refused(tmp_path, rows, message):
    with pytest.raises(InputError, match=f"crosslinks.csv.*{message}"):
        read(
            tmp_path, {NAMES[0]: "time,sv_a,sv_b,kind,offset_ns\n" + rows, NAMES[1]: "time,station,sv,residual_ns"}, str
        )


def test_a_folder_with_no_measurement_is_refused(tmp_path):
    with pytest.raises(InputError, match="holds no measurement"):
        read(tmp_path, {NAMES[0]: "time,sv_a,sv_b,kind,offset_ns\n"}, str)


def test_a_missing_column_or_station_exits_2(clean, tmp_path):
    read(tmp_path, clean[0], str)
    result = estimate_command(tmp_path, "--out", tmp_path / "out", "--calibrated", clean[1].stations[0] + "s")
    assert (result.exit_code, f"Did you mean '{clean[1].stations[0]}'" in result.stderr) == (2, True)
    (tmp_path / NAMES[0]).write_text(clean[0][NAMES[0]].replace("offset_ns", "offset_us"))
    result = estimate_command(tmp_path, "--out", tmp_path / "out")
    assert (result.exit_code, "line 1: the header has no column 'offset_ns'. Is it 'offset_us'?" in result.stderr) == (
        2,
        True,
    )


def test_another_simulators_labels_stay_text(tmp_path):
    signal_ns = synthetic.constant([500, -200, 90, 0, 1200], 300)
    observations = synthetic.observe(signal_ns, synthetic.ring(5), synthetic.regular_passes(range(5), 300))
    names = ("+x", "=1+1", "NA", 'a,"b"', "é9")
    with open_output(tmp_path, "run") as output:
        write_observations(output, "in", replace(observations, satellites=names, stations=("@home",)))
    (tmp_path / "in/assumptions.json").unlink()
    assert (
        estimate_command(
            tmp_path / "in", "--out", tmp_path / "out", "--calibrated", "@home", "--option", "block_s=300"
        ).exit_code
        == 0
    )
    last = pd.read_csv(tmp_path / "out/estimates.csv", keep_default_na=False).tail(5)
    assert last.sv.tolist() == ["'+x", "'=1+1", *names[2:]]
    assert np.all(np.abs(last.bias_ns - signal_ns[-1]) < 4 * last.sigma_ns)
    assert (tmp_path / "out/stations.csv").read_text().splitlines()[1].startswith("'@home,")


@pytest.mark.parametrize(
    ("change", "warning"),
    [
        (lambda table: table, None),
        (lambda table: table[pd.to_datetime(table.time).dt.second % 60 == 0], None),
        (lambda table: table.assign(residual_ns=-table.residual_ns), "and the signs"),
        (lambda table: table.assign(sv="SV" + table.sv.astype(str)), "use the same SV labels"),
        (lambda table: table[pd.to_datetime(table.time).dt.minute % 3 > 0], "pass_gap_s"),
    ],
    ids=["sound", "one sample a minute", "wrong sign", "other labels", "broken passes"],
)
def test_data_that_contradict_the_assumptions_get_a_warning(tmp_path, change, warning):
    with open_output(tmp_path, "run") as output:
        write_observations(output, ".", world(SMALL, {"duration_hours": 2, "stations": 16})[1])
    (tmp_path / "assumptions.json").unlink()
    change(pd.read_csv(tmp_path / NAMES[1])).to_csv(tmp_path / NAMES[1], index=False)
    name = "paper" if warning == "pass_gap_s" else "calibrating"  # which needs no passes
    words = ["--filter", name, "--calibrated", pd.read_csv(tmp_path / NAMES[1]).station[0], "--no-report"]
    result = estimate_command(tmp_path, "--out", tmp_path / "out", *words)
    assert warning in result.stderr if warning else "warning" not in result.stderr, result.stderr


@pytest.mark.parametrize(
    ("link_hours", "sample_hours", "message"),
    [
        ([0, 2], [1, 3], "later than crosslinks, by 1.0 and 1.0 h"),
        ([2, 4], [0, 1], "earlier than crosslinks, by 2.0 and 3.0 h"),
        ([0, 72, 73], [0, 73], "nothing is measured between 2020-01-01T00:00:00Z and 2020-01-04T00:00:00Z"),
        ([], [0, 2], None),
        ([0, 1, 2, 3], [1, 2], None),
    ],
)
def test_times_that_look_like_a_mistake_are_pointed_out(tmp_path, recwarn, link_hours, sample_hours, message):
    for name, header, row, hours in (
        ("crosslinks.csv", "time,sv_a,sv_b,kind,offset_ns", "1,2,in_plane,5", link_hours),
        ("downlinks.csv", "time,station,sv,residual_ns", "A,1,5", sample_hours),
    ):
        times = [pd.Timestamp("2020-01-01") + pd.Timedelta(hours=hour) for hour in hours]
        (tmp_path / name).write_text("\n".join([header, *(f"{time},{row}" for time in times)]))
    read_observations(tmp_path)
    found = [message in str(each.message) for each in recwarn if each.category is InputWarning]
    assert found == [True] * bool(message)


@pytest.mark.parametrize(("alerted", "is_doubted"), [("", True), ("C", False), ("B", True), ("BC", True)])
def test_a_station_that_the_filter_has_found_faulty_casts_no_doubt_on_the_estimates(alerted, is_doubted):
    sound = synthetic.observe(np.zeros((900, 3)), [], synthetic.regular_passes([0, 1, 2], 900))
    station = sound.downlinks.satellite
    downlinks = replace(
        sound.downlinks, station=station, residual_ns=sound.downlinks.residual_ns + 1e5 * (station == 2)
    )
    observations = replace(sound, stations=tuple("ABC"), calibrated=("A",), downlinks=downlinks)
    alerts = [Alert(0, "station", name, 1e5) for name in alerted]
    assert bool(doubts(observations, Estimates(np.zeros((900, 3)), np.ones((900, 3)), alerts=alerts))) == is_doubted


@allowing("has failed")
def test_the_library_warns_of_a_wrong_sign():
    right = world(SMALL, {"duration_hours": 2, "stations": 16})[1]
    wrong = replace(right, downlinks=replace(right.downlinks, residual_ns=-right.downlinks.residual_ns))
    with pytest.warns(InputWarning, match="do not trust"):
        estimate(wrong)


@pytest.mark.parametrize(
    ("offset", "found"), [(1e-8, 1e-8), (1e-11, None)], ids=["crystals", "below the links' errors"]
)
def test_the_spread_of_frequencies_is_found_where_links_can_show_it(offset, found):
    clocks = {"frequency_offset": offset, "adjustments": {"enabled": False}, "overrides": {}}
    observations = world({"duration_hours": 0.5, "stations": 1, "clocks": clocks})[1]
    blank = Estimates(np.zeros((181, 66)), np.ones((181, 66)))
    rows = {each.key: each.found for each in evidence(observations, blank)}
    # The median size of 66 draws scatters by 14 %.
    assert rows.get("clock_frequency_offset") == (found and pytest.approx(found, rel=0.45))
