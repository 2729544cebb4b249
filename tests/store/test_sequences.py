"""Seeded random histories of a store must all end in the cube of one straight run."""

import random

import pytest

import mcsim
from mcsim.store import storage
from tests.helpers import assert_same_cube, write_study

ESTIMATORS, SIZES, REPS = ["mean", "median", "resampled", "slow"], [3, 10, 20, 30], 1100


class PowerCut(Exception):
    pass


def cut_power_after(writes, patch):
    left, write = iter(range(writes)), storage.write_durably

    def write_or_fail(*arguments):
        if next(left, None) is None:
            raise PowerCut
        write(*arguments)

    patch.setattr(storage, "write_durably", write_or_fail)


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 10))])
def test_any_history_of_run_interrupt_grow_and_redo_ends_the_same(tmp_path, monkeypatch, seed):
    chance, store = random.Random(seed), tmp_path / "s.zarr"
    for _ in range(6):
        estimators = chance.sample(ESTIMATORS, chance.randint(1, 3))
        study = write_study(
            tmp_path, estimators, chance.sample(SIZES, chance.randint(1, 3)), chance.choice([2, 30, REPS])
        )
        with monkeypatch.context() as patch:
            cut_power_after(chance.choice([chance.randrange(45), 10_000]), patch)
            try:
                mcsim.run(study, store, redo=chance.sample(estimators, chance.randint(0, 1)), workers=1)
            except PowerCut:
                continue
    final = write_study(tmp_path, ESTIMATORS, SIZES, REPS)
    assert_same_cube(mcsim.run(final, store, workers=2), mcsim.run(final, workers=1))
