"""A figure of a policy that costs solves, and so is found only if someone reads it."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any


class Deferred:
    """The number that `find` will return. It is pickled as that number, so a pickle holds no data."""

    def __init__(self, find: Callable[[], float]) -> None:
        self._find = find

    @cached_property
    def value(self) -> float:
        """The number."""
        return float(self._find())

    def __reduce__(self) -> tuple[Any, ...]:
        return float, (self.value,)


class DeferrableField:
    """A dataclass field that is None by default, and reads as a number if it was given a `Deferred`."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, instance: object, owner: type | None = None) -> float | None:
        held = None if instance is None else vars(instance)[self._name]
        return held.value if isinstance(held, Deferred) else held

    def __set__(self, instance: object, value: float | Deferred | None) -> None:
        vars(instance)[self._name] = value
