"""jnewuoa as an Optimistix solver. It needs the extra `jnewuoa[optimistix]`."""

from jnewuoa._adapters.optimistix import Newuoa, NewuoaLeastSquares
from jnewuoa._adapters.optimistix_adjoint import BoundedAdjoint

__all__ = ["BoundedAdjoint", "Newuoa", "NewuoaLeastSquares"]
