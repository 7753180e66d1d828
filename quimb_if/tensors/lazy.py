"""A quimb tensor that behaves as dense, but makes its array only when someone reads it."""

import weakref
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
from quimb.tensor import Tensor

from ..common import Array, require_memory


class LazyArray:
    """A recipe for a read-only array, which all readers share for as long as any holds it.

    `meaning` is what the array is a view of, so that a sweep can go back to that.
    """

    def __init__(self, make: Callable[[], Array], shape: tuple[int, ...], meaning: Any) -> None:
        self.make, self.shape, self.meaning = make, shape, meaning
        self._alive: weakref.WeakValueDictionary[Hashable, Array] = weakref.WeakValueDictionary()

    def dense(self, variant: Hashable = None, change: Callable[..., Array] | None = None) -> Array:
        """The array, or `change` of it, known as `variant`."""
        if (array := self._alive.get(variant)) is None:
            cure = "Use quimb_if.contract, evolve or correlator, which keep it in blocks"
            entries = 2 * np.prod(self.shape, dtype=float)
            require_memory(entries, f"A dense tensor of shape {self.shape}", cure)
            array = self.make().reshape(self.shape) if change is None else change(self.dense())
            array.flags.writeable = False
            self._alive[variant] = array
        return array

    def __reduce__(self) -> tuple[Any, ...]:
        return LazyArray, (self.make, self.shape, self.meaning)

    def __deepcopy__(self, memo: dict[int, Any]) -> "LazyArray":
        return self


def meaning_of(tensor: Tensor) -> Any:
    """What a tensor is a view of; None once it has been written to."""
    return getattr(getattr(tensor, "source", None), "meaning", None)


class LazyTensor(Tensor):
    """A tensor with a `LazyArray`, which turns into an ordinary dense one at the first write."""

    __slots__ = ("source",)
    source: LazyArray | None

    def __init__(
        self, data: Any = 1.0, inds: Any = (), tags: Any = None, left_inds: Any = None
    ) -> None:
        if isinstance(data, LazyTensor) and data.source is not None:
            data, inds, tags, left_inds = data.source, data.inds, data.tags, data.left_inds
        super().__init__(data, inds, tags, left_inds)

    def _set_data(self, data: Any) -> None:
        self.source = data if isinstance(data, LazyArray) else None
        if self.source is not None:
            # quimb reads shape and dtype from this stand-in, which takes no memory.
            data = np.broadcast_to(complex("nan"), data.shape)
        super()._set_data(data)

    @property
    def data(self) -> Array:
        return self._data if self.source is None else self.source.dense()

    def modify(self, **changes: Any) -> None:
        if "data" in changes or "apply" in changes:
            return super().modify(**changes)
        # quimb reads the data only to count its axes.
        source, self.source = self.source, None
        try:
            super().modify(**changes)
        finally:
            self.source = source

    def conj(self, inplace: bool = False, **options: Any) -> Tensor:
        if self.source is None:
            return super().conj(inplace=inplace, **options)
        return self._with_shared(self.source.dense("conj", np.conj), inplace)

    def conj_(self, **options: Any) -> Tensor:
        return self.conj(inplace=True, **options)

    def astype(self, dtype: Any, inplace: bool = False) -> Tensor:
        if self.source is None or self.dtype == dtype:
            return super().astype(dtype, inplace=inplace)
        return self._with_shared(self.source.dense(str(dtype), lambda x: x.astype(dtype)), inplace)

    def astype_(self, dtype: Any) -> Tensor:
        return self.astype(dtype, inplace=True)

    def _with_shared(self, array: Array, inplace: bool) -> Tensor:
        tensor = self if inplace else self.copy()
        tensor.modify(data=array, left_inds=self.left_inds)
        return tensor

    def __getstate__(self) -> tuple[Any, ...]:
        data, *rest = super().__getstate__()
        return (self.source or data, *rest)

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        super().__setstate__(state)
        self._set_data(state[0])
