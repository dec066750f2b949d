"""Measured data, each against an answer that the filter is not given."""

import numpy as np
import pandas as pd
import pytest

from benchmarks.measured import against_igs, from_tracks_ns, ring_errors_ns
from estimator import estimate, read_observations
from tests.helpers import estimate_command, rms


@pytest.fixture(scope="module")
def network(data):
    return data / "gps_network"


@pytest.fixture(scope="module")
def samples(network):
    return pd.read_csv(network / "downlinks.csv.gz")


def compared(folder, out, network, *words):
    result = estimate_command(folder, "--out", out, "--calibrated", "ACOR", *words)
    assert result.exit_code == 0, result.stderr
    return against_igs(out, network)


def changed(network, samples, folder, assumptions=True):
    samples.to_csv(folder / "downlinks.csv", index=False)
    if assumptions:
        (folder / "assumptions.json").write_bytes((network / "assumptions.json").read_bytes())
    return compared(folder, folder / "out", network, "--no-report")


def test_the_day_as_it_is(network, tmp_path):
    table = compared(network, tmp_path, network)
    assert 2.0 * rms(table.error_ns[table.scored]) <= 18.0
    assert (table.error_ns / table.sigma_ns).abs().max() < 6.0
    assert table.sigma_ns[table.sampled & (table.time > table.time.min())].max() < 40.0  # even as a satellite rises
    tied = pd.read_csv(tmp_path / "estimates.csv").sigma_ns < 1e9
    assert 0 < tied.sum() == (tmp_path / "estimates.clk").read_text().count("\nAS ") < len(tied)
    assert "ACOR" in (tmp_path / "report.html").read_text("utf-8")


def test_with_iridiums_assumptions_sigma_still_covers_the_error(network, samples, tmp_path):
    table = changed(network, samples[samples.time.between("2008", "2008-05-27T07")], tmp_path, assumptions=False)
    assert 2.0 * rms(table.error_ns[table.scored]) <= 25.0
    assert (table.error_ns / table.sigma_ns).abs().max() < 6.0


def test_one_value_for_each_track_counts_and_a_station_may_be_microseconds_off(network, samples, tmp_path):
    tracks = samples[samples.time.isin(sorted(set(samples.time))[::30])].assign(sigma_ns=6.0)
    tracks.loc[tracks.station == "TLSE", "residual_ns"] += 5000.0
    table = changed(network, tracks, tmp_path)
    assert 2.0 * rms(table.error_ns[table.scored]) <= 25.0
    assert (table.error_ns / table.sigma_ns).abs().max() < 6.0
    assert pd.read_csv(tmp_path / "out/stations.csv", index_col=0).bias_ns["TLSE"] == pytest.approx(5000.0, abs=200.0)


@pytest.mark.filterwarnings("ignore::estimator.InputWarning")
def test_links_with_their_own_times_agree_with_the_pairs_left_out(data):
    assert rms(ring_errors_ns(data / "radio_ring")) < 1.6


@pytest.mark.filterwarnings("ignore::estimator.InputWarning")
def test_estimates_stay_near_real_tracks_in_spite_of_hopeful_assumptions(data):
    assert np.quantile(from_tracks_ns(data / "cggtts", "TF01"), 0.99) < 30.0


@pytest.mark.filterwarnings("ignore::estimator.InputWarning")
def test_the_three_measured_steps_are_found_and_no_other(data):
    observations = read_observations(data / "clock_steps")
    found = [
        (step.epoch, observations.satellites[step.satellite], step.size_ns) for step in estimate(observations).steps
    ]
    assert [each[:2] for each in found] == [(31, "8"), (193, "4"), (197, "4")]
    assert [each[2] for each in found] == pytest.approx([1_000_000.1, -1600.1, -1600.1], abs=0.5)
