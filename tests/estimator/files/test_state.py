"""state.npz: its schema is whole, and damage to it is refused."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from estimator import InputError, LiveEstimator
from estimator.files.state import _get, _path_of, arrays_of, read_state
from estimator.files.state_schema import TABLES, field_of
from tests import synthetic
from tests.helpers import ROOT, allowing
from tests.synthetic_systems import piece

pytestmark = allowing("faster method")

# Attributes that are not stored: `FilterState.reconnect` or the setup gives them, or they are empty between two epochs.
DERIVED = {
    "touched",
    "_commanded_epoch",
    *("model", "layout", "_layout", "_covariance", "_setup", "exact_satellites", "slots", "signals", "incidence"),
    *("scratch", "_network", "_networked", "forecaster", "forecast", "detections", "listener", "before_update", "new"),
}
IN_HEADER = {"setup", "calibrated", "announced", "of_label"}


@pytest.fixture(scope="module")
def observations():
    signal_ns = synthetic.constant(range(4), 60).astype(float)
    signal_ns[46:, 2] += 500.0  # so that a fault is open when the state is saved
    return synthetic.observe(signal_ns, synthetic.ring(4), [(0, 0), (1, 300)])


@pytest.fixture(scope="module")
def saved(observations, tmp_path_factory):
    live, path = LiveEstimator(calibrated=["Here"]), tmp_path_factory.mktemp("state") / "state.npz"
    live.feed(piece(observations, 0, 48))
    live.save(path)
    return path


def refusal_of(arrays, path):
    np.savez(path, **arrays)
    with pytest.raises(InputError, match="damaged") as refused:
        read_state(path)
    return str(refused.value)


def test_every_field_of_every_record_is_stored():
    stream = LiveEstimator()._stream
    for table in TABLES:
        differing = set(map(field_of, table.column_axes())) ^ set(np.asarray(_get(stream, table)).dtype.names or ())
        assert not differing, f"state_schema.py and the dtype of {table.name} disagree on {sorted(differing)}"


def test_every_attribute_of_the_filter_is_stored_or_derived(saved):
    stream = read_state(saved)
    stored = {".".join(_path_of(table)) for table in TABLES} | {"kalman.bank._effects", "kalman.bank._columns"}

    def missing(holder, path):
        for name, value in holder.items():
            if name in DERIVED | IN_HEADER and f"{path}{name}" != "kalman.layout":
                continue
            if isinstance(value, dict) or hasattr(value, "__dict__"):
                yield from missing(value if isinstance(value, dict) else vars(value), f"{path}{name}.")
            elif path + name not in stored:
                yield path + name

    assert list(missing(vars(stream), "")) == []


@pytest.mark.parametrize("exact_satellites", [None, 1])
def test_saving_and_loading_between_any_pieces_changes_no_bit(observations, tmp_path, exact_satellites):
    steady, reloaded = (LiveEstimator(calibrated=["Here"], exact_satellites=exact_satellites) for _ in range(2))
    for epoch in range(0, len(observations.time_s), 2):
        reloaded.save(tmp_path / "state.npz")
        reloaded = LiveEstimator.load(tmp_path / "state.npz")
        one, other = (live.feed(piece(observations, epoch, epoch + 2)) for live in (steady, reloaded))
        np.testing.assert_equal((other.bias_ns, other.sigma_ns, other.steps), (one.bias_ns, one.sigma_ns, one.steps))
    np.testing.assert_equal(arrays_of(reloaded._stream), arrays_of(steady._stream))


@given(st.data())
def test_a_changed_byte_is_refused_or_harmless(saved, data):
    content = bytearray(saved.read_bytes())
    content[data.draw(st.integers(0, len(content) - 1))] ^= data.draw(st.integers(1, 255))
    damaged = saved.with_name("damaged.npz")
    damaged.write_bytes(content)
    try:
        stream = read_state(damaged)
    except InputError as error:
        refusal = str(error)
    else:
        refusal = "damaged"
        np.testing.assert_equal(stream.kalman.present(), read_state(saved).kalman.present())
    assert "damaged" in refusal


def test_an_array_that_is_missing_or_too_long_is_refused(saved, tmp_path):
    arrays = dict(np.load(saved))
    # One loop checks every array against the schema, so a part of them is tried, and all in the thorough profile.
    for name, array in list(arrays.items())[:: 1 + 150 // settings().max_examples]:
        refusal_of({other: each for other, each in arrays.items() if other != name}, tmp_path / "edited.npz")
        if array.ndim and len(array) and name != "cases.evidence":  # which may have any number of rows
            refusal_of(arrays | {name: np.concatenate([array, array])}, tmp_path / "edited.npz")


@pytest.mark.parametrize("value", [-2, 10**7])
def test_an_index_that_is_out_of_range_is_refused_by_name(saved, tmp_path, value):
    arrays = dict(np.load(saved))
    names = [f"{table.name}.{column}" for table in TABLES for column, axis in table.column_axes().items() if axis]
    for name in [*names, *(table.name for table in TABLES if table.index_of), "sources.ends", "cases.member", "start"]:
        if arrays[name].size:
            edited = arrays[name].copy()
            edited.flat[-1] = min(value, np.iinfo(edited.dtype).max)
            assert name in refusal_of(arrays | {name: edited}, tmp_path / "edited.npz")


@pytest.mark.parametrize(
    "name", ["channels.a", "block.samples.channel", "block.downlinks.station", "places.clock", "states.owner", "epoch"]
)
def test_an_index_that_is_out_of_range_in_an_old_state_is_refused(tmp_path, name):
    arrays = dict(np.load(ROOT / "tests/stored/4/estimates/state.npz"))
    refusal_of(arrays | {name: arrays[name] + 1000}, tmp_path / "edited.npz")
