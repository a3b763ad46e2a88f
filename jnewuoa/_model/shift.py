"""The shift of origin: section 7 of Powell (2006)."""

from jax import Array

from jnewuoa._model.inverse import Inverse
from jnewuoa._model.points import Points, centred
from jnewuoa._model.quadratic import Quadratic
from jnewuoa._xla.arrays import column, dot, matmul, matvec, outer, row, row_squares, vecmat


def shift_origin(
    points: Points, inverse: Inverse, model: Quadratic
) -> tuple[Points, Inverse, Quadratic]:
    """The same points, H and Q, expressed with x_opt as x_0. It costs O(m² n)."""
    shift = points.best_offset
    middle = points.offsets - row(0.5 * shift)
    mixing = column(matvec(middle, shift)) * middle + row(0.25 * dot(shift, shift) * shift)
    half = vecmat(model.weights, middle)  # v of (7.14)
    explicit = model.explicit + outer(half, shift) + outer(shift, half)
    points = centred(points)
    return (
        points._replace(distances=row_squares(points.offsets)),
        _shifted_inverse(inverse, mixing.T),
        model._replace(explicit=explicit),
    )


def _shifted_inverse(inverse: Inverse, mixing: Array) -> Inverse:
    """(7.12), where `mixing` is the matrix Y of (7.11)."""
    added = matmul(matmul(mixing, inverse.factor), inverse.factor.T).T  # Ω Yᵀ
    half = matmul(mixing, inverse.gradients + 0.5 * added)
    return Inverse(inverse.factor, inverse.gradients + added, inverse.corner + half + half.T)
