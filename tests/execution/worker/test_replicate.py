"""One odd replication in a shard of cheap ones changes no other."""

import warnings

import numpy as np
import pytest

import mcsim
from mcsim.execution.work import POSITION_BYTES, Payload, Shard
from mcsim.execution.worker import replicate
from mcsim.execution.worker.replicate import ShardRunner
from mcsim.store.schema import NOTE, SAMPLE_FINGERPRINT, Status

ODD_REP = 20
REUSED = {}


def draw(rng, event):
    event = event if rng.bit_generator.seed_seq.entropy[-1] == ODD_REP else None
    if event == "no sample":
        raise ValueError
    if event == "the DGP warns":
        warnings.warn("odd", stacklevel=1)
    truth = {"b": 1, "a": 2} if event == "other truth" else {"a": rng.random(), "b": 0}
    return mcsim.Sample((event, rng.normal(size=2)), truth)


def first(data):
    data[1][:] += 1  # which the next estimator must not see
    REUSED["a"] = data[1][0]
    return REUSED


def second(data, rng):
    event, values = data
    if event == "exit":
        raise SystemExit
    if event == "warning":
        warnings.warn("odd", stacklevel=1)
    odd = {
        "other order": {"a": 1.0, "b": 2.0},
        "complex": {"b": 1.0, "a": np.complex128(1j)},
        "text": {"b": 1.0, "a": "x"},
        "nan": {"b": np.nan, "a": np.nan},
        "vector": {"b": 1.0, "a": values},
        "estimate": mcsim.Estimate({"b": 1.0, "a": 2.0}, converged=False),
    }
    return odd.get(event, {"b": values[0], "a": rng.random()})


def make_runner(study):
    return ShardRunner(Payload.of(study), memoryview(bytearray(POSITION_BYTES)).cast("q"))


def computed(event, seconds=np.inf):
    settings = {"fixed": {"event": event}, "reps": 1, "seed": 1, "common_random_numbers": True}
    study = mcsim.Experiment(draw, estimators=[first, second], **settings)
    (segment,) = make_runner(study).compute(Shard((), {}, range(40), ("first", "second"), seconds), {}).segments
    return segment


@pytest.mark.filterwarnings("always")
@pytest.mark.parametrize(
    ("event", "status", "has_note"),
    [
        ("no sample", Status.ERROR, True),
        ("the DGP warns", Status.OK, True),
        ("other truth", Status.OK, False),
        ("exit", Status.ERROR, True),
        ("warning", Status.OK, True),
        ("other order", Status.OK, False),
        ("complex", Status.OK, True),
        ("text", Status.ERROR, True),
        ("vector", Status.ERROR, True),
        ("estimate", Status.NOT_CONVERGED, False),
        ("nan", Status.ERROR, True),
    ],
)
def test_an_odd_replication_changes_no_other(event, status, has_note):
    odd = computed(event)
    assert (odd.arrays["status"][1, ODD_REP], odd.arrays[NOTE][1, ODD_REP] != 0) == (status, has_note)
    others = np.delete(np.arange(40), ODD_REP)
    usual = computed("none").take(others)
    assert odd.parameters == usual.parameters
    for name in usual.arrays.keys() - {"seconds", SAMPLE_FINGERPRINT}:
        np.testing.assert_array_equal(odd.take(others).arrays[name], usual.arrays[name])


def test_a_shard_with_no_time_left_computes_one_replication():
    assert len(computed("none", seconds=0).reps) == 1


def test_a_pilots_pace_leaves_out_the_fingerprints_of_its_samples(monkeypatch):
    clock = [0.0]

    def spend(seconds):
        clock[0] += seconds
        return 0.0

    monkeypatch.setattr(replicate, "perf_counter", lambda: clock[0])
    monkeypatch.setattr(replicate, "fingerprint_sample", lambda data: spend(100))
    study = mcsim.Experiment(
        lambda rng: mcsim.Sample(spend(1)), estimators={"a": lambda data: {"a": spend(2)}}, reps=5, seed=1
    )
    assert make_runner(study).compute(Shard((), {}, range(5), ("a",), probe=True), {}).seconds_per_rep == 3
