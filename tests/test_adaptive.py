"""What the adaptive method and noisy=True are for."""

import jax
import numpy as np
import pytest

import jnewuoa as jn
from jnewuoa._model.quadratic import DEFLATION, deflation
from tests.helpers import X0, assert_same, chrosen, quadratic, random_matrix, solve
from tests.test_model import factored


def test_it_saves_evaluations_on_ill_conditioned_problems_at_the_same_accuracy():
    rng = np.random.default_rng(0)
    for box in ({}, {"lower": -9, "upper": 9}):
        args = random_matrix(rng, 4, 1e6), rng.standard_normal(4)
        ours, powell = (
            solve(quadratic, args=args, method=m, **box)[0] for m in ("adaptive", "newuoa")
        )
        assert ours.success and ours.nfev < 0.5 * powell.nfev
        np.testing.assert_allclose(ours.x, args[1], atol=1e-6)


def test_deflation_follows_a_fall_in_curvature_and_never_a_rise():
    offsets = np.random.default_rng(0).standard_normal((9, 4))
    inverse, rises = factored(offsets), (offsets**2).sum(axis=1)
    seen = offsets.T @ ((inverse.factor.T @ inverse.factor @ rises)[:, None] * offsets)
    tenth = 0.1 * np.sum(seen**2) / 2  # the trend of an update that adds a tenth of what is seen
    assert deflation(inverse, rises, -tenth) == pytest.approx(np.exp(-0.1 * DEFLATION))
    assert deflation(inverse, rises, tenth) == deflation(inverse, rises, np.nan) == 1
    assert deflation(inverse, 0 * rises, -1.0) == 1


def test_noisy_spends_its_budget_and_ends_nearer():
    gaps = {True: [], False: []}
    for seed in range(12):
        for noisy, found in gaps.items():
            rng = np.random.default_rng(seed)
            args = random_matrix(rng, 4, 1e3), 10 * rng.standard_normal(4)
            res, _ = solve(
                lambda x, *a, rng=rng: (1 + quadratic(x, *a)) * rng.normal(1, 0.05),
                args=args,
                noisy=noisy,
                maxfev=600,
            )
            assert (res.nfev == 600) == noisy
            found.append(quadratic(res.x, *args))
    assert np.mean(gaps[True]) < 0.5 * np.mean(gaps[False])


def test_noisy_converges_when_there_is_no_noise():
    res, _ = solve(chrosen, noisy=True)
    assert res.success and res.fun < 1e-10


def test_every_evaluation_gets_a_fresh_key():
    def draw(x, key):
        return jax.random.uniform(key)

    def run(seed):
        return jn.minimize(
            draw, X0, noisy=True, noise_key=jax.random.key(seed), maxfev=40, history=True
        )

    values = [run(seed).history.fun for seed in (0, 1)]
    assert len(np.unique(values)) == 80
    assert_same(run(0).history.fun, values[0])
    runs = jn.multistart(draw, np.ones((3, 4)), noise_key=0, maxfev=1, callback=lambda _: None).runs
    assert len(np.unique(runs.fun)) == 3
