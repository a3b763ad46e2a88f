"""The shift of origin: section 7 of Powell (2006)."""

from jax import Array

from jnewuoa._model.inverse import Inverse
from jnewuoa._model.points import Points, centred
from jnewuoa._model.quadratic import Quadratic
from jnewuoa._xla.arrays import column, column_squares, dot, matmul, matvec, outer, row, vecmat


def shift_origin(
    points: Points, inverse: Inverse, model: Quadratic
) -> tuple[Points, Inverse, Quadratic]:
    """The same points, H and Q, expressed with x_opt as x_0. It costs O(m² n)."""
    shift = points.best_offset
    middle = points.offsets - column(0.5 * shift)
    mixing = row(vecmat(shift, middle)) * middle + column(0.25 * dot(shift, shift) * shift)
    half = matvec(middle, model.weights)  # v of (7.14)
    explicit = model.explicit + outer(half, shift) + outer(shift, half)
    points = centred(points)
    return (
        points._replace(distances=column_squares(points.offsets)),
        _shifted_inverse(inverse, mixing),
        model._replace(explicit=explicit),
    )


def _shifted_inverse(inverse: Inverse, mixing: Array) -> Inverse:
    """(7.12), where `mixing` is the matrix Y of (7.11)."""
    added = matmul(matmul(mixing, inverse.factor.T), inverse.factor)  # Y Ω
    half = matmul(inverse.gradients + 0.5 * added, mixing.T)
    return Inverse(inverse.factor, inverse.gradients + added, inverse.corner + half + half.T)
