"""jnewuoa as an Optimistix solver. It needs the extra `jnewuoa[optimistix]`."""

from jnewuoa._adapters.optimistix import Newuoa

__all__ = ["Newuoa"]
