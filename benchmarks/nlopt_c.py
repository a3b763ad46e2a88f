"""NLopt's C solvers on CHROSEN written in C. It needs a C compiler and libnlopt-dev."""

import ctypes
import functools
import subprocess
import tempfile
from pathlib import Path

import numpy as np

_SOURCE = """
#include <nlopt.h>

static double chrosen(unsigned n, const double *x, double *gradient, void *calls) {
    double sum = 0;
    for (unsigned i = 0; i + 1 < n; i++) {
        double a = x[i] - x[i + 1] * x[i + 1], b = 1 - x[i + 1];
        sum += 4 * a * a + b * b;
    }
    ++*(long *)calls;
    return sum;
}

long solve(int n, int starts, double *x, double *values, int bounded, double lower, double upper) {
    long calls = 0;
    nlopt_opt solver = nlopt_create(bounded ? NLOPT_LN_BOBYQA : NLOPT_LN_NEWUOA, n);
    nlopt_set_min_objective(solver, chrosen, &calls);
    nlopt_set_initial_step1(solver, 0.1);
    nlopt_set_xtol_abs1(solver, 1e-6);
    if (bounded) {
        nlopt_set_lower_bounds1(solver, lower);
        nlopt_set_upper_bounds1(solver, upper);
    }
    for (int i = 0; i < starts; i++) nlopt_optimize(solver, x + i * n, values + i);
    nlopt_destroy(solver);
    return calls;
}
"""


@functools.cache
def _library() -> ctypes.CDLL:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "peer.so")
        flags = ["-O3", "-march=native", "-shared", "-fPIC", "-o", str(path), "-lnlopt"]
        subprocess.run(["cc", "-x", "c", "-", *flags], input=_SOURCE, text=True, check=True)
        library = ctypes.CDLL(str(path))
    library.solve.restype = ctypes.c_long
    return library


def solve(starts: np.ndarray, box: tuple[float, float] | None) -> tuple[np.ndarray, int]:
    """The least value from each start, and the total of evaluations."""
    points, values = starts.copy(), np.empty(len(starts))
    arrays = (array.ctypes.data_as(ctypes.c_void_p) for array in (points, values))
    bounds = map(ctypes.c_double, box or (0, 0))
    calls = _library().solve(starts.shape[1], len(starts), *arrays, box is not None, *bounds)
    return values, calls
