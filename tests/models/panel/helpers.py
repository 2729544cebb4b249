import numpy as np

from mcsim.models import panel


def draw(dgp=panel.static, n=30, t=20, seed=0, **options):
    return dgp(np.random.default_rng(seed), n, t, **options).data


def fit(frame, regressors=("x1", "x2"), **options):
    return panel.fit(frame, outcome="y", regressors=regressors, unit="unit", time="time", **options)
