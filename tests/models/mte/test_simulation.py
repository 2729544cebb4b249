"""The DGP, the estimator and the bundled study."""

import numpy as np
import pytest
from pytest import approx

import mcsim
from mcsim.models import mte
from tests.models.mte.cases import POPULATION, population_table


@pytest.fixture(scope="module")
def large():
    return mte.binary_choice(np.random.default_rng(0), 400_000)


def test_the_dgp_draws_from_the_population(large):
    assert large.truth == approx({"late": 0.045917, "ate": 0.066667, "att": 0.114020}, abs=1e-6)
    shares = large.data.to_frame().value_counts(["z", "d", "y"], normalize=True).sort_index()
    assert shares.to_numpy() == approx(population_table().w.to_numpy(), abs=0.003)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("iv", {"moments": "iv"}),
        ("iv_ols", {"moments": "iv_ols"}),
        ("sharp", {}),
        ("sharp_decreasing", {"decreasing": True}),
    ],
)
def test_bounds_are_near_the_population_ones(large, name, options):
    estimate = mte.bounds(large.data, **options)
    assert (estimate.lower["late"], estimate.upper["late"]) == approx(POPULATION[name][1], abs=0.02)


@pytest.mark.slow
def test_the_study_fills_the_bounds():
    cube = mcsim.run("mte-bounds", reps=1, workers=1).cube
    assert (cube.status == 1).all()
    assert set(cube.estimator.values) == set(POPULATION)
    late = cube.sel(parameter="late")
    assert (late.lower <= late.upper).all()
    assert (late.lower == late.statistic.sel(statistic_name="lower_bound")).all()
