"""Known commands must leave a filter's error as it is with free-running clocks, by every way into the estimator."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from estimator import Commands, Crosslinks, Estimates, InputError, InputWarning, LiveEstimator, Onboard, estimate
from estimator import read_observations as read
from estimator.observations import Earlier
from estimator.support.timescale import utc_texts
from tests import synthetic
from tests.helpers import allowing, estimate_command, rms

EPOCHS = 480
ASSUMED = synthetic.WHITE_ONLY.model_copy(update={"adjustment_size_ns": 0.0})
# Time, satellite, step and rate. The second is inside a pass, the third at an epoch, and the last after the data.
LOG = [
    (104.5, 1, 900.0, 0.2),
    (333.3, 1, -4000.0, -0.5),
    (1000.0, 2, 50.0, 1.25),
    (4203.0, 1, 7.0, 0.1),
    (9e3, 0, 1, 1),
]


def added_ns(time_s, satellite, log=LOG):
    return sum((satellite == own) * (time_s >= at_s) * (step + rate * (time_s - at_s)) for at_s, own, step, rate in log)


def as_commands(log, *sigmas):
    time_s, satellite, step_ns, rate = np.array(log).T
    return Commands(time_s, satellite.astype(int), step_ns, rate, *(np.full(len(log), each) for each in sigmas))


def system(log=(), passes=True):
    """Four clocks with every kind of measurement. Links are sampled 3 s before their epochs."""
    tracks = synthetic.regular_passes(range(4), EPOCHS) * passes
    free = synthetic.observe(np.zeros((EPOCHS, 4)), synthetic.ring(4), tracks, assumptions=ASSUMED)
    links, samples, time_s = free.crosslinks, free.downlinks, free.time_s[:, None]
    noise_ns = np.random.default_rng(1).standard_normal((EPOCHS, 5))
    link_ns = added_ns(time_s - 3.0, links.satellite_a, log) - added_ns(time_s - 3.0, links.satellite_b, log)
    seen_ns = added_ns(samples.time_s, samples.satellite, log)
    return replace(
        free,
        crosslinks=replace(
            links,
            offset_ns=links.offset_ns + link_ns,
            uwp_ns=0.1 * noise_ns[:, :4] + link_ns,
            arc=np.ones((EPOCHS, 4), int),
            age_s=np.full((EPOCHS, 4), 3.0),
        ),
        downlinks=replace(samples, residual_ns=samples.residual_ns - seen_ns, phase_ns=samples.time_s % 0.3 - seen_ns),
        onboard=Onboard(np.array([2]), noise_ns[:, 4:] + added_ns(time_s, 2, log)),
    )


@pytest.fixture(scope="module")
def commanded():
    return replace(system(LOG), commands=as_commands(LOG))


@pytest.fixture(scope="module")
def expected(commanded):
    return estimate(commanded)


def tables(observations):
    """The observation files, with times in GPS seconds."""
    links, samples, onboard = observations.crosslinks, observations.downlinks, observations.onboard
    epoch, link = np.divmod(np.arange(4 * EPOCHS), 4)
    columns = {
        "crosslinks": {
            "time": 10.0 * epoch - 3.0,
            "sv_a": links.satellite_a[link] + 1,
            "sv_b": links.satellite_b[link] + 1,
            "kind": "in_plane",
            **{name: getattr(links, name).ravel() for name in ("offset_ns", "uwp_ns", "arc")},
        },
        "downlinks": {
            "time": samples.time_s,
            "station": "Here",
            "sv": samples.satellite + 1,
            "residual_ns": samples.residual_ns,
            "phase_ns": samples.phase_ns,
        },
        "onboard": {"time": observations.time_s, "sv": 3, "offset_ns": onboard.offset_ns[:, 0]},
        "commands": dict(zip(["time", "sv", "step_ns", "rate_ns_per_s"], (LOG + np.eye(4)[1]).T, strict=True)),
    }
    frames = {name: pd.DataFrame(each) for name, each in columns.items()}
    frames["commands"]["sv"] = frames["commands"]["sv"].astype(int)
    return {name: frame.assign(time=frame.time + synthetic.START_GPS_S) for name, frame in frames.items()}


def write_folder(folder, frames, after_s=0.0, until_s=np.inf, whole_log=False):
    folder.mkdir()
    for name, frame in frames.items():
        if not (whole_log and name == "commands"):
            frame = frame[(frame.time - synthetic.START_GPS_S).between(after_s, until_s)]
        frame.assign(time=utc_texts(frame.time.to_numpy())).to_csv(folder / f"{name}.csv", index=False)
    (folder / "assumptions.json").write_text(f'{{"assumptions": {ASSUMED.model_dump_json()}}}')
    return folder


@allowing("ignores the on-board")
@pytest.mark.parametrize("name", ["paper", "calibrating", "smoothed"])
def test_error_equals_that_of_clocks_left_alone(commanded, name):
    found, alone = estimate(commanded, name), estimate(system(), name)
    truth_ns = added_ns(commanded.time_s[:, None], np.arange(4))
    assert np.abs(found.bias_ns - truth_ns - alone.bias_ns).max() < 1e-3
    assert np.allclose(found.sigma_ns, alone.sigma_ns, rtol=1e-3)
    assert not found.steps and not found.alerts
    if alone.rate_ns_per_s is not None:
        assert found.rate_ns_per_s[100] - alone.rate_ns_per_s[100] == pytest.approx([0, -0.3, 1.25, 0], abs=1e-5)
        assert found.rate_ns_per_s[99, 2] == pytest.approx(alone.rate_ns_per_s[99, 2], abs=1e-5)


def test_users_filter_receives_free_running_clocks_even_in_extra_samples_of_an_epoch():
    class Recorder:
        def estimate(self, observations):
            self.given = observations
            return Estimates(np.zeros((3, 2)), np.ones((3, 2)))

    earlier = Earlier(np.array([2, 2]), np.array([0, 0]), np.array([8.0, 4.0]), np.array([0.0, -102.0]))
    links = Crosslinks(*np.array([[0], [1]]), np.zeros(1, bool), np.array([[0.0], [0.0], [-106.0]]), earlier=earlier)
    given = replace(synthetic.observe(np.zeros((3, 2)), []), crosslinks=links, commands=as_commands([(14, 1, 100, 1)]))
    found = estimate(given, recorder := Recorder())
    assert recorder.given.commands is None
    assert not recorder.given.crosslinks.offset_ns.any() and not recorder.given.crosslinks.earlier.offset_ns.any()
    assert found.bias_ns.tolist() == [[0, 0], [0, 0], [0, 106]]
    assert len(given.until(1).commands.time_s) == 0


@allowing("has failed")
@pytest.mark.parametrize("sigmas", [(), (5.0, 1e-3)])
def test_command_that_was_not_carried_out_is_reported_as_the_opposite_step(sigmas):
    found = estimate(replace(system(), commands=as_commands([(2005.0, 1, 800.0, 0.0)], *sigmas)))
    [step] = found.steps
    assert (step.epoch, step.satellite) == (201, 1) and step.size_ns == pytest.approx(-800.0, abs=25.0)
    assert np.abs(found.bias_ns[205:, 1]).max() < 15.0


@allowing("has failed", "do not trust")
@pytest.mark.parametrize("name", ["calibrating", "smoothed"])
def test_stated_execution_errors_are_followed_with_no_step_or_alert(name):
    generator = np.random.default_rng(2)
    logged = [(305.0 + 190.0 * k, k % 4, 500.0, 0.1) for k in range(23)]
    errors = generator.standard_normal((23, 4)) * [0.0, 0.0, 60.0, 0.05]
    executed = (logged + errors).tolist()
    found = estimate(replace(system(executed), commands=as_commands(logged, 60.0, 0.05)), name)
    error_ns = found.bias_ns - added_ns(10.0 * np.arange(EPOCHS)[:, None], np.arange(4), executed)
    assert not found.steps and not found.alerts
    # A large error may flag its own satellite for one epoch, until the next sample rules out other faults.
    flagged = {(epoch, satellite) for epoch, satellite in np.argwhere(~found.usable) if epoch >= 30}
    assert flagged < {(np.ceil(time_s / 10.0), satellite) for time_s, satellite, *_ in logged}
    assert rms(error_ns[30:]) < 6.0 and np.abs(error_ns / found.sigma_ns)[30:].max() < 4.0
    assert estimate(replace(system(executed), commands=as_commands(logged)), name).steps


def test_sigma_of_an_unmeasured_clock_grows_by_the_execution_error_from_its_time_on():
    given = system(passes=False)
    offset_ns = np.where(given.time_s[:, None] < 1500.0, given.crosslinks.offset_ns, np.nan)
    given = replace(given, crosslinks=replace(given.crosslinks, offset_ns=offset_ns, uwp_ns=None, arc=None))
    exact, unsure = (estimate(replace(given, commands=as_commands([(2004.0, 0, 0, 0)], *s))) for s in ((), (30.0, 0.1)))
    since_s = given.time_s - 2004.0
    added_ns2 = (since_s >= 0.0) * (30.0**2 + (0.1 * since_s) ** 2)
    assert np.array_equal(unsure.sigma_ns[:201], exact.sigma_ns[:201])
    assert (unsure.sigma_ns**2 - exact.sigma_ns**2)[201:, 0] == pytest.approx(added_ns2[201:], rel=0.02)


def test_live_estimator_matches_a_batch_across_save_and_load(commanded, expected, tmp_path):
    frames = tables(commanded)
    live = LiveEstimator(assumptions=ASSUMED, calibrated=["Here"])
    rows = {name: frame.to_dict("records") for name, frame in frames.items()}
    log = rows.pop("commands")
    by_epoch = [{name: [] for name in rows} for _ in range(EPOCHS)]
    for name, own in rows.items():
        for row in own:
            by_epoch[int(np.ceil((row["time"] - synthetic.START_GPS_S) / 10.0))][name].append(row)
    for epoch, measured in enumerate(by_epoch):
        gps_s = synthetic.START_GPS_S + 10.0 * epoch
        # Each command is given ahead of its time, and is repeated until well after it.
        now = live.update(gps_s, **measured, commands=[row for row in log if row["time"] < gps_s + 200.0])
        order = np.argsort(now.satellites)
        assert now.bias_ns[order] == pytest.approx(expected.bias_ns[epoch], abs=0.01)
        assert now.rate_ns_per_s[order] == pytest.approx(expected.rate_ns_per_s[epoch], abs=1e-4)
        if epoch in (25, 410):
            live.save(tmp_path / "state.npz")
            live = LiveEstimator.load(tmp_path / "state.npz")
    assert len(live._stream.commands.rows) == 3  # the first two of SV 2 have been merged


def test_live_estimator_warns_of_a_late_command_and_lets_a_pending_one_be_replaced():
    live = LiveEstimator()
    onboard = [{"sv": "1", "offset_ns": 0.0}]
    live.update(1000.0, onboard=onboard, commands=[{"time": 1025.0, "sv": "1", "step_ns": 70.0}])
    live.update(1010.0, onboard=onboard, commands=[{"time": 1025.0, "sv": "01", "step_ns": 40.0}])
    with pytest.warns(InputWarning, match="commands from .* came too late"):
        before = live.update(1020.0, commands=[{"time": 1005.0, "sv": "1", "step_ns": 500.0}])
    with pytest.raises(InputError, match="commands, row 0: a command needs step_ns"):
        live.update(1030.0, commands=[{"time": 1025.0, "sv": "1"}])
    assert [before.bias_ns[0], live.update(1030.0).bias_ns[0]] == pytest.approx([0.0, 40.0])
    at_once = [{"time": 1030.0, "sv": "1", "rate_ns_per_s": 2.0}]  # computed from the last estimate, and then repeated
    assert [live.update(s, commands=at_once).bias_ns[0] for s in (1040.0, 1050.0)] == pytest.approx([60, 80], abs=1e-3)


@allowing("support other assumptions")
@pytest.mark.parametrize("whole_log", [False, True])
def test_resumed_run_keeps_the_commands_of_earlier_folders(commanded, tmp_path, whole_log):
    frames = tables(commanded)
    found = {}
    for name, span in {"all": (0.0, np.inf), "first": (0.0, 4201.5), "second": (4201.6, np.inf)}.items():
        folder = write_folder(tmp_path / name, frames, *span, whole_log)
        resume = ["--resume", tmp_path / "first" / "out"] * (name == "second")
        result = estimate_command(folder, "--out", folder / "out", "--calibrated", "Here", "--no-report", *resume)
        assert result.exit_code == 0 and "late" not in result.stderr
        found[name] = pd.read_csv(folder / "out" / "estimates.csv").bias_ns.to_numpy()
    # The first folder ends inside epoch 421, so it gave that epoch from a part of its data.
    assert found["first"][:-4] == pytest.approx(found["all"][: 4 * 421], abs=0.01)
    assert found["second"] == pytest.approx(found["all"][4 * 422 :], abs=0.01)
    assert found["second"][-4:] == pytest.approx(added_ns(4790.0, np.arange(4)), abs=15.0)


def one_clock(first, stop, log):
    """The rows of a receiver on SV 1, whose clock does nothing but follow these commands."""
    return [{"time": 10.0 * k, "sv": 1, "offset_ns": added_ns(10.0 * k, 0, log)} for k in range(first, stop)]


@pytest.mark.parametrize("at_s", [290.0, 295.0, 300.0, 305.0, 310.0])
def test_live_command_near_a_saved_epoch_counts_once(at_s, tmp_path):
    """The state is saved at 300 s. The command comes with the first epoch that shows it, and again in later calls."""
    log = [(at_s, 0, 800.0, 0.5)]
    row = {"time": synthetic.START_GPS_S + at_s, "sv": 1, "step_ns": 800.0, "rate_ns_per_s": 0.5, "step_sigma_ns": 5.0}
    found = []
    for saved in (False, True):
        live, own = LiveEstimator(assumptions=ASSUMED), []
        for fix in one_clock(0, 36, log):
            time_s = fix.pop("time")
            now = live.update(synthetic.START_GPS_S + time_s, onboard=[fix], commands=[row] * (time_s >= at_s))
            assert now.bias_ns[0] == pytest.approx(fix["offset_ns"], abs=0.01) and not now.steps
            own.append(now.sigma_ns[0])
            if saved and time_s == 300.0:
                live.save(tmp_path / "state.npz")
                live = LiveEstimator.load(tmp_path / "state.npz")
        found.append(own)
    assert found[1] == pytest.approx(found[0], rel=1e-9)


@allowing("support other assumptions", "no command falls")
@pytest.mark.parametrize("at_s", [290.0, 300.0, 305.0, 310.0])
@pytest.mark.parametrize("whole_log", [False, True])
def test_command_near_the_end_of_a_folder_counts_once_in_the_resumed_run(at_s, whole_log, tmp_path):
    """The first folder ends at 300 s."""
    log = [(at_s, 0, 800.0, 0.5)]
    command = {"time": at_s, "sv": 1, "step_ns": 800.0, "rate_ns_per_s": 0.5, "step_sigma_ns": 5.0}
    frames = {"onboard": pd.DataFrame(one_clock(0, 60, log)), "commands": pd.DataFrame([command])}
    frames = {name: frame.assign(time=frame.time + synthetic.START_GPS_S) for name, frame in frames.items()}
    found = {}
    for name, span in {"all": (0.0, np.inf), "first": (0.0, 300.0), "second": (300.1, np.inf)}.items():
        folder = write_folder(tmp_path / name, frames, *span, whole_log)
        resume = ["--resume", tmp_path / "first" / "out"] * (name == "second")
        result = estimate_command(folder, "--out", folder / "out", "--no-report", *resume)
        assert result.exit_code == 0 and "late" not in result.stderr
        found[name] = pd.read_csv(folder / "out" / "estimates.csv")[["bias_ns", "sigma_ns"]].to_numpy()
    assert found["all"][:, 0] == pytest.approx(frames["onboard"].offset_ns.to_numpy(), abs=0.01)
    assert np.vstack([found["first"], found["second"]]) == pytest.approx(found["all"], abs=0.01)


def folder_with_commands(tmp_path, text):
    (tmp_path / "onboard.csv").write_text("time,sv,offset_ns\n2026-01-01T00:00:00Z,7,0\n2026-01-01T00:01:00Z,7,0\n")
    (tmp_path / "Commands.csv").write_text(text.replace("@", "2026-01-01T00:00:"))
    return tmp_path


def test_file_may_have_repeats_empty_cells_old_commands_and_unknown_satellites(tmp_path):
    text = "SV;Time;Step (ns);Rate (ns per s)\n07;@30Z;;0,5\n7;@30Z;;0,5\n7;2025-12-31T00:00:00Z;9;9\n8;@10Z;1;1\n"
    with pytest.warns(InputWarning, match="commands for SV '8' are not used"):
        commands = read(folder_with_commands(tmp_path, text)).commands
    assert [*commands.time_s, *commands.step_ns, *commands.rate_ns_per_s] == [30.0, 0.0, 0.5]


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ("@10Z,7,1,0,\n@10Z,7,2,0,", "line 3: this row has the same time and SV as line 2"),
        ("@10Z,7,,,", "line 2: a command needs"),
        ("@10Z,7,1,0,-1", "must not be negative"),
    ],
)
def test_bad_command_is_refused_with_its_line(tmp_path, rows, cause):
    with pytest.raises(InputError, match=cause):
        read(folder_with_commands(tmp_path, f"time,sv,step_ns,rate_ns_per_s,step_sigma_ns\n{rows}\n"))
