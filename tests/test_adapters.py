"""SciPy, Optimistix, the progress bar and the plots."""

import sys

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import optimistix as optx
import pytest
from scipy import optimize

import jnewuoa as jn
import jnewuoa.plot
from jnewuoa.optimistix import Newuoa
from tests.helpers import STARTS, X0, Logged, chrosen
from tests.test_batches import BOX, himmelblau

matplotlib.use("Agg")


def scipy_minimize(fun=chrosen, **keywords):
    return optimize.minimize(fun, X0, method=jn.scipy_method, **keywords)


def test_scipy_result_and_a_new_function_compiles_nothing(compilations):
    res = scipy_minimize(args=(1.0,), jac=lambda x: 1 / 0, options={"disp": False})
    assert isinstance(res, optimize.OptimizeResult) and res.success is True and res.fun < 1e-10
    res.x[0] = res.fun = 3
    compilations.clear()
    assert scipy_minimize(lambda x: float(x @ x), tol=1e-2).success and not compilations
    assert scipy_minimize(tol=1e-2).nfev < res.nfev
    assert scipy_minimize(options={"maxiter": 7}).nfev == 7


@pytest.mark.parametrize(
    "bounds",
    [
        [(None, 0.5)] * 4,
        optimize.Bounds(-np.inf, 0.5),
        optimize.Bounds([-9] * 4, [0.5] * 4),
        np.array([[-9, 0.5]] * 4),
    ],
)
def test_scipy_bounds(bounds):
    assert scipy_minimize(lambda x: ((x - 1) ** 2).sum(), bounds=bounds).x.tolist() == [0.5] * 4


def test_scipy_callbacks():
    points = []
    res = scipy_minimize(callback=points.append)
    np.testing.assert_array_equal(points[-1], res.x)

    def stop(intermediate_result):
        if intermediate_result.fun < 1:
            raise StopIteration

    res = scipy_minimize(callback=stop)
    assert res.status == jn.Status.CALLBACK and 1e-3 < res.fun < 1


def test_scipy_refusals():
    with pytest.raises(ValueError, match="not constraints"):
        scipy_minimize(constraints={"type": "ineq", "fun": np.sum})
    with pytest.raises(ValueError, match="each of the 4 variables"):
        scipy_minimize(bounds=[(0, 1)] * 2)
    with pytest.raises(TypeError, match="Did you mean 'rhoend'"):
        scipy_minimize(options={"rho_end": 1})
    with pytest.warns(optimize.OptimizeWarning, match="workers"):
        scipy_minimize(options={"workers": 2, "maxfev": 1})


def test_scipy_global_methods():
    local = {"method": jn.scipy_method}
    assert optimize.basinhopping(chrosen, X0, 2, minimizer_kwargs=local, seed=0).fun < 1e-10
    fun, box = Logged(), [(0, 2)] * 4
    assert (
        optimize.dual_annealing(
            fun, box, maxiter=3, minimizer_kwargs=local | {"bounds": box}, seed=0
        ).fun
        < 1e-10
    )


def test_optimistix():
    def fn(y, a):
        return chrosen(jnp.append(y["head"], y["last"]), a), y["last"]

    y0 = {"head": jnp.full(9, 0.5), "last": 2.0}
    solver = Newuoa(method="newuoa", rhobeg=0.1, rhoend=1e-10)  # more evaluations than max_steps
    found = optx.minimise(fn, solver, y0, jnp.array(1.0), has_aux=True)
    assert found.result == optx.RESULTS.successful and found.stats["nfev"] > 256
    np.testing.assert_allclose(found.value["head"], 1, atol=1e-5)
    assert found.aux == found.value["last"]


def test_optimistix_derivatives_and_failure():
    @jax.jit
    @jax.value_and_grad
    def solution(a, upper, maxfev):
        solver = Newuoa(maxfev=maxfev)
        found = optx.minimise(
            lambda y, a: jnp.cosh(y - a**2), solver, 0.0, a, {"upper": upper}, throw=False
        )
        return jnp.where(found.result == optx.RESULTS.successful, found.value, np.nan)

    np.testing.assert_allclose(solution(1.5, 9.0, 500), [2.25, 3], atol=1e-5)
    assert solution(1.5, 1.0, 500)[0] == 1 and np.isnan(solution(1.5, 9.0, 3)[0])


def test_progress(capsys):
    res = jn.minimize(jn.blackbox(chrosen), X0, progress=True)
    assert f"{res.nfev} evaluations" in capsys.readouterr().err
    for out in (
        lambda: jn.multistart(jn.blackbox(chrosen), STARTS, progress=True),
        lambda: jn.multistart(himmelblau, 7, **BOX, progress=True),
    ):
        best, shown = float(out().best.fun), capsys.readouterr().err
        assert "7/7" in shown and f"best={best:.8g}" in shown


def test_plots():
    state = jn.init([0.0, 0.0], history=True, **BOX)
    for _ in range(15):
        state = jn.step(jn.blackbox(himmelblau), state)
    res = jn.result(state)
    assert np.nanmax(jn.plot.convergence(res).lines[0].get_ydata()) == 170 - res.fun
    tried, best, current = jn.plot.path(himmelblau, state).lines
    np.testing.assert_array_equal(best.get_xydata()[-1], res.x)
    for point in current.get_xydata():
        assert np.abs(tried.get_xydata() - point).max(axis=1).min() < 1e-9
    bars = jn.plot.minima(jn.multistart(himmelblau, 40, **BOX)).patches
    assert len(bars) == 4 and sum(bar.get_width() for bar in bars) == 40
    with pytest.raises(ValueError, match="history=True"):
        jn.plot.convergence(jn.result(jn.init(X0)))


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "tqdm.auto", None)
    with pytest.raises(ImportError, match=r"jnewuoa\[progress\]"):
        jn.minimize(jn.blackbox(chrosen), X0, progress=True)
