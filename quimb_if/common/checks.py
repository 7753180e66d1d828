"""Argument checks whose messages name the argument and the cure."""

import importlib
import math
import numbers
from collections.abc import Callable, Iterable
from types import ModuleType
from typing import Any

import numpy as np

from . import limits

# Arrays come from numpy, jax or torch, and share no static type.
Array = Any


def real(name: str, value: Any, *, infinite: bool = False) -> float:
    if getattr(value, "shape", None) == ():
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number, got {value!r}")
    if math.isnan(value) or (math.isinf(value) and not infinite):
        raise ValueError(f"{name} must be a finite number, got {value}")
    return float(value)


def positive(name: str, value: Any) -> float:
    if (number := real(name, value)) <= 0:
        raise ValueError(f"{name} must be positive, got {value}")
    return number


def non_negative(name: str, value: Any, *, infinite: bool = False) -> float:
    if (number := real(name, value, infinite=infinite)) < 0:
        raise ValueError(f"{name} must be zero or positive, got {value}")
    return number


def fraction(name: str, value: Any) -> float:
    if (number := non_negative(name, value)) >= 1:
        raise ValueError(f"{name} is relative and must be below 1, got {value}")
    return number


def count(name: str, value: Any, *, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, got {value}")
    return int(value)


def lead_number(lead: Any, leads: int) -> int:
    if not -leads <= count("lead", lead, least=-(10**9)) < leads:
        raise IndexError(f"lead={lead}, but there are {leads} leads, counted from 0")
    return lead % leads


def choice(name: str, value: Any, options: Iterable[Any]) -> None:
    options = list(options)
    if not any(isinstance(value, type(option)) and value == option for option in options):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}; got {value!r}")


def finite_array(name: str, values: Any, dtype: type = float) -> Array:
    """A copy of `values` as an array of finite numbers."""
    try:
        array = np.array(values, dtype=complex)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must hold numbers, got {values!r:.80}") from None
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, but it holds NaN or infinity")
    if dtype is complex:
        return array
    if array.imag.any():
        raise ValueError(f"{name} must be real, but it holds complex numbers")
    return array.real.copy()


def points(name: str, values: Any, dtype: type = float) -> Array:
    """The frequencies or times at which an output is asked for."""
    array = finite_array(name, values, dtype)
    limits.at_most(name, array.size, limits.POINTS, "points", "ask for fewer, and interpolate")
    return array


def called(name: str, function: Callable[..., Any], *arguments: Any) -> Any:
    """Call what the user gave for an operator. QuTiP's operators are callable too, by accident."""
    try:
        return function(*arguments)
    except TypeError as error:
        raise TypeError(
            f"{name} is callable, so it was taken for a function, but the call failed: {error}. "
            "For a Qobj of QuTiP, pass its .full()"
        ) from error


def flavour_names(flavours: Any) -> tuple[str, ...]:
    names = (flavours,) if isinstance(flavours, str) else tuple(flavours)
    if not names or not all(isinstance(name, str) and name for name in names):
        raise ValueError(f"flavours must be a list of names such as ['a', 'b'], got {flavours!r}")
    if len(set(names)) < len(names):
        raise ValueError(f"flavours must not repeat a name, got {flavours!r}")
    return names


def optional(module: str, extra: str) -> ModuleType:
    """Import a package that only one of this package's extras installs."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"This needs {package}: run `pip install {package}`, or install the `{extra}` extra"
        ) from error


def axes(ax: Any, **figure: Any) -> Any:
    """The axes that the user gave, or else those of a new figure."""
    figure.setdefault("layout", "constrained")
    return ax or optional("matplotlib.pyplot", "plot").subplots(**figure)[1]
