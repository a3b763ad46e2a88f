"""Optional dependencies."""

import importlib
from types import ModuleType


def require(module: str, extra: str) -> ModuleType:
    """Import an optional module, or say which extra provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module.split('.')[0]}, from the extra jnewuoa[{extra}]. "
            f'In a checkout of jnewuoa, run: pip install ".[{extra}]"'
        ) from error
