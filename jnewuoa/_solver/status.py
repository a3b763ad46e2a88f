"""Why a run ended."""

from enum import IntEnum


class Status(IntEnum):
    """Why a run ended. `CONVERGED`, `TARGET`, `FTOL` and `GTOL` count as success."""

    RUNNING = 0
    CONVERGED = 1
    TARGET = 2
    FTOL = 3
    GTOL = 4
    MAXFEV = 5
    CALLBACK = 6
    NONFINITE = 7
    ROUNDING = 8
    INVALID = 9
    BLOCKED = 10


MESSAGES = {
    Status.RUNNING: "The run has not finished.",
    Status.CONVERGED: "The radius reached rhoend, or the spacing of floating-point numbers at x.",
    Status.TARGET: "A value at or below ftarget was found.",
    Status.FTOL: "Progress fell below ftol.",
    Status.GTOL: "The model's projected gradient fell below gtol.",
    Status.MAXFEV: "The budget of maxfev evaluations is spent.",
    Status.CALLBACK: "The callback stopped the run.",
    Status.NONFINITE: "The objective gave no finite value.",
    Status.ROUNDING: (
        "Rounding errors stopped progress: the objective may be unbounded below, "
        "or the variables may need a scale."
    ),
    Status.INVALID: "The start or an option is invalid; without jit or vmap, the error names it.",
    Status.BLOCKED: (
        "The run ended against a region where the objective fails, so x may not be a minimum. "
        "Bounds that exclude the region would help."
    ),
}
