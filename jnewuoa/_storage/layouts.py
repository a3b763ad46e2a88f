"""A layout in a checkpoint's header."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from jnewuoa._problem.held import Held
from jnewuoa._problem.layout import Layout


@dataclass(frozen=True)
class Lost:
    """Stands for a held leaf that a file cannot store, such as a function."""

    name: str

    def __call__(self, *_: Any, **__: Any) -> Any:
        raise TypeError(
            f"A checkpoint cannot store the leaf {self.name} of x0. Use load(path, like=x0)."
        )


def describe(layout: Layout) -> Any:
    return _describe(layout.template(np.empty(shape, "V0") for shape in layout.shapes))


def names_of(layout: Layout) -> list[Any] | None:
    """The keys and labels of each array, unless the description shows them all."""
    if not any(layout.labels) and rebuild(describe(layout)).names == layout.names:
        return None
    return list(zip(layout.names, layout.labels, strict=True))


def rebuild(description: Any, names: list[Any] | None = None) -> Layout:
    layout = Layout.of(_rebuild(description))
    if names is None:
        return layout
    paths = tuple(tuple(path) for path, _ in names)
    labels = tuple(tuple(axis and tuple(axis) for axis in axes) for _, axes in names)
    return replace(layout, names=paths, labels=labels)


def require_same_variables(saved: Layout, layout: Layout) -> None:
    named = any(saved.names) and any(layout.names)
    if not saved.is_named_like(layout) or (named and len(saved.names) != len(layout.names)):
        raise ValueError(f"The checkpoint's variables are {saved.title}, not {layout.title}.")
    if saved.shapes != layout.shapes:
        raise ValueError(
            f"The checkpoint's variables have shapes {saved.shapes}, not {layout.shapes}."
        )
    # Nothing tells whether two functions are the same.
    old, new = (
        [node["held"] for _, leaf in each.held if "held" in (node := _describe(leaf))]
        for each in (saved, layout)
    )
    if old != new:
        raise ValueError(f"The checkpoint's x0 holds {old} beside its variables, not {new}.")


def _describe_held(value: Any) -> Any:
    if isinstance(value, bool | str):
        return {"held": value}
    if getattr(getattr(value, "dtype", None), "kind", None) in ("b", "U"):
        return {"held": np.asarray(value).tolist()}
    name = value.name if isinstance(value, Lost) else getattr(value, "__name__", None)
    return {"lost": str(name or type(value).__name__)}


def _describe(node: Any) -> Any:
    if node is None:
        return None
    if isinstance(node, Held):
        return _describe_held(node.value)
    if isinstance(node, np.ndarray):
        return {"array": list(node.shape)}
    if type(node) is dict and all(type(key) in (str, int) for key in node):
        return {"dict": [[key, _describe(item)] for key, item in node.items()]}
    if type(node) in (list, tuple):
        return {type(node).__name__: [_describe(item) for item in node]}
    return {"tuple": [_describe(leaf) for leaf in jax.tree.leaves(node)]}


def _rebuild(description: Any) -> Any:
    if description is None:
        return None
    ((kind, content),) = description.items()
    if kind == "array":
        return np.empty(content, "V0")
    if kind == "held":
        return Held.of(np.array(content) if isinstance(content, list) else content)
    if kind == "lost":
        return Held.of(Lost(content))
    if kind == "dict":
        return {key: _rebuild(item) for key, item in content}
    return {"list": list, "tuple": tuple}[kind](map(_rebuild, content))
