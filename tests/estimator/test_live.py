"""Measurements as they arrive, and one folder after another."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest

from estimator import InputError, InputWarning, LiveEstimator, estimate, read_observations
from tests.helpers import PAPER, SMALL, allowing, estimate_command, sets, simulate_command

EVERYTHING = {
    "filters": "paper",
    "crosslinks.uwp": True,
    "downlinks.phase": True,
    "clocks.adjustments.interval_hours": 1,
    "onboard_gnss.share": 0.1,
}
TABLES = ("crosslinks", "downlinks", "onboard")
START = "2026-01-01T00:00:00Z"
LINK = {"sv_a": 1, "sv_b": 2, "kind": "in_plane", "offset_ns": 5.0}


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    assert simulate_command(PAPER, "--out", folder, "--export", "--no-report", *sets(SMALL | EVERYTHING)).exit_code == 0
    return folder / "observations"


def tables_of(folder):
    tables = {name: pd.read_csv(folder / f"{name}.csv") for name in TABLES}
    for table in tables.values():
        table.index = (
            pd.to_datetime(table.time, format="ISO8601") - pd.Timestamp(tables["crosslinks"].time.min())
        ).dt.total_seconds()
    return tables


def write_folder(folder, tables, like):
    folder.mkdir()
    shutil.copy(like / "assumptions.json", folder)
    for name, table in tables.items():
        table.to_csv(folder / f"{name}.csv", index=False)
    return folder


def estimated(folder, *words):
    out = folder.with_name(f"{folder.name}_out")
    result = estimate_command(folder, "--out", out, "--no-report", *words)
    assert result.exit_code == 0, result.stderr
    return out


@allowing("has failed")
def test_rows_one_epoch_at_a_time_give_the_estimates_of_a_whole_run(exported, tmp_path):
    settings = json.loads((exported / "assumptions.json").read_text())
    del settings["relativity"]  # rows are taken to be free of it
    folder = shutil.copytree(exported, tmp_path / "observations")
    (folder / "assumptions.json").write_text(json.dumps(settings))
    observations, steps = read_observations(folder, ["Rota"]), []
    whole, live = estimate(observations), LiveEstimator(10, observations.assumptions, ["Rota"])
    rows = {
        name: {epoch: own.to_dict("records") for epoch, own in table.groupby(np.ceil(table.index / 10))}
        for name, table in tables_of(folder).items()
    }
    for epoch, time_s in enumerate(observations.time_s):
        now = live.update(observations.start_gps_s + time_s, **{name: rows[name].get(epoch, []) for name in TABLES})
        own = [observations.satellites.index(name) for name in now.satellites]
        tied = now.sigma_ns < 1e9
        np.testing.assert_allclose(now.bias_ns[tied], whole.bias_ns[epoch, own][tied], rtol=0, atol=0.01)
        np.testing.assert_allclose(now.sigma_ns, whole.sigma_ns[epoch, own], rtol=0, atol=0.01)
        steps += [(gps_s - observations.start_gps_s, name) for gps_s, name, _ in now.steps]
    assert len(steps) > 5
    assert sorted(steps) == sorted((10 * k, observations.satellites[i]) for k, i, _ in whole.steps)


@pytest.mark.parametrize("cut_s", [1500.0, 1503.5])
def test_resuming_equals_one_run_while_satellites_links_and_stations_come_and_go(exported, tmp_path, cut_s):
    tables = tables_of(exported)
    links, samples, onboard = (tables[name] for name in TABLES)
    comes, goes = sorted(set(links.sv_a) - set(onboard.sv))[3:12:8]
    joins, leaves = sorted(set(samples.station) - {"Rota"})[:2]

    def kept(table, columns, before, after):
        early = table.index < cut_s
        return table[np.where(early, (table[columns] != after).all(axis=1), (table[columns] != before).all(axis=1))]

    tables["crosslinks"] = kept(links, ["sv_a", "sv_b"], goes, comes)
    tables["downlinks"] = kept(kept(samples, ["sv"], goes, comes), ["station"], leaves, joins)
    near = tables["downlinks"][np.abs(tables["downlinks"].index - cut_s) < 2]
    assert near.groupby(["station", "sv"]).size().max() >= 3  # the cut is inside a pass
    both, first, second = (
        write_folder(tmp_path / name, {key: table[wanted(table.index)] for key, table in tables.items()}, exported)
        for name, wanted in (("both", np.isfinite), ("first", lambda s: s < cut_s), ("second", lambda s: s >= cut_s))
    )
    whole, yesterday = (estimated(folder, "--calibrated", "Rota") for folder in (both, first))
    today = estimated(second, "--resume", yesterday)

    def joined(name):
        return pd.concat([pd.read_csv(out / name) for out in (yesterday, today)], ignore_index=True)

    pairs = pd.read_csv(whole / "estimates.csv").merge(joined("estimates.csv"), "outer", ["time", "sv"])
    missing = pairs[pairs.isna().any(axis=1)]
    assert set(missing.sv) == {comes}
    assert missing.sigma_ns_x.min() == 1e9
    for column in ("bias_ns", "sigma_ns"):
        assert (pairs[f"{column}_x"] - pairs[f"{column}_y"]).abs().max() < 0.01
    pd.testing.assert_frame_equal(joined("adjustments.csv"), pd.read_csv(whole / "adjustments.csv"), atol=0.01)


def test_a_state_that_does_not_fit_is_refused(exported, tmp_path):
    tables = tables_of(exported)
    first, second = (
        write_folder(
            tmp_path / name, {key: table[table.index // 300 == part] for key, table in tables.items()}, exported
        )
        for part, name in enumerate(["first", "second"])
    )
    earlier = estimated(first)

    def refusal(folder, *words):
        result = estimate_command(folder, "--out", tmp_path / "refused", "--resume", earlier, *words)
        assert result.exit_code == 2
        assert not (tmp_path / "refused" / "estimates.csv").exists()
        return " ".join(result.stderr.split())

    assert "2011" in refusal(first)
    assert "block_s" in refusal(second, "--option", "block_s=100")
    assert "only the filter 'calibrating'" in refusal(second, "--filter", "paper")
    (second / "assumptions.json").write_text('{"assumptions": {"pass_error_ns": 1}}')
    assert "pass_error_ns" in refusal(second)
    (earlier / "state.npz").write_bytes((earlier / "state.npz").read_bytes()[:-100])
    assert "damaged" in refusal(second)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ({"time": START}, "already passed"),
        ({"time": "2026-01-01T00:00:14Z"}, "not one of the filter's epochs"),
        ({"time": "2027-01-01T00:00:00Z"}, "limit of 60 days"),
        ({"crosslinks": [LINK | {"sv_b": 3}, {"sv_a": 1}]}, "crosslinks, row 1: this row has no 'sv_b'"),
        ({"crosslinks": [LINK | {"offset_ns": 1e12}]}, "unit"),
        ({"crosslinks": [(1, 2, 5.0)]}, "mapping"),
    ],
)
def test_a_refused_update_changes_nothing(call, message):
    live, untouched = LiveEstimator(), LiveEstimator()
    for each in (live, untouched):
        each.update(START, [LINK])
    with pytest.raises(InputError, match=message):
        live.update(**{"time": "2026-01-01T00:00:10Z"} | call)
    np.testing.assert_equal(*(each.update("2026-01-01T00:00:10Z", [LINK]) for each in (live, untouched)))


def downlinks(epoch, satellites, generator):
    return [
        {"time": 1.2e9 + 10 * epoch, "station": "A", "sv": sv, "residual_ns": generator.normal(0, 600)}
        for sv in satellites
    ]


def test_repeated_rows_count_once():
    once, twice, generator = LiveEstimator(), LiveEstimator(), np.random.default_rng(0)
    for epoch in range(60):
        rows = [LINK | {"offset_ns": generator.normal(0, 2)}], downlinks(epoch, [1], generator)
        results = once.update(1.2e9 + 10 * epoch, *rows), twice.update(1.2e9 + 10 * epoch, *(2 * each for each in rows))
    np.testing.assert_equal(*results)


def test_a_late_downlink_is_used_while_its_block_is_open_and_otherwise_warned_of():
    live, generator = LiveEstimator(calibrated=["A"], block_s=150), np.random.default_rng(0)
    for epoch in range(20):
        live.update(1.2e9 + 10 * epoch, [LINK])
    with pytest.warns(InputWarning, match="came too late"):
        assert live.update(1.2e9 + 200, [LINK], downlinks(1, [1], generator)).sigma_ns.min() == 1e9
    live.update(1.2e9 + 210, [LINK], downlinks(20, [1], generator))
    assert live.update(1.2e9 + 1500, [LINK]).sigma_ns.max() < 1e4


def test_satellites_that_leave_are_forgotten(tmp_path):
    live, generator, sizes = LiveEstimator(step_s=3600), np.random.default_rng(0), []
    for epoch in range(240):
        present = live.update(1.2e9 + 3600 * epoch, [], downlinks(360 * epoch, [epoch // 6, "stays"], generator))
        if epoch in (119, 239):
            live.save(tmp_path / "state.npz")
            sizes.append((tmp_path / "state.npz").stat().st_size)
    assert len(present.satellites) <= 48 // 6 + 3
    assert sizes[1] < 1.1 * sizes[0]


def test_it_can_be_updated_and_saved_before_anything_is_measured(tmp_path):
    LiveEstimator().save(tmp_path / "state.npz")
    live = LiveEstimator.load(tmp_path / "state.npz")
    assert live.update(START).satellites == ()
    assert live.update("2026-01-01T01:00:00Z", [LINK]).satellites == ("1", "2")


@allowing("in a whole orbit")
def test_relativity_waits_for_its_satellite_and_can_be_cleared():
    live = LiveEstimator(3600, relativity={"late": [{"amplitude_ns": 40.0, "period_s": 7200.0, "peak_gps_s": 1.2e9}]})
    present = [live.update(1.2e9 + 3600 * hour, [LINK]) for hour in range(61)][-1]
    assert present.bias_ns[present.satellites.index("late")] == pytest.approx(40.0)
    live.set_relativity({"late": []})
    assert "late" not in live.update(1.2e9 + 3600 * 61, [LINK]).satellites
