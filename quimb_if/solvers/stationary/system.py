"""The equations (L + shift) x = source of two flavours with their bonds."""

from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from ...common import Array, tuned
from .halves import Operator
from .krylov import iterated
from .layout import VectorLayout
from .spaces import FlavourSpace


class System(VectorLayout):
    """The linear system. Among `neutral` states the eigenvalue 0 is moved to minus the damping."""

    def on(self, spaces: tuple[FlavourSpace, FlavourSpace]) -> "System":
        return System(self.terms, spaces, self.seeds, self.neutral)

    @cached_property
    def _devices(self) -> dict[str, Operator]:
        return {}

    @cached_property
    def host(self) -> Operator:
        return Operator(self, np.asarray)

    def _device(self, dtype: str) -> Operator:
        arrays = replace(self.terms.arrays, dtype=dtype)
        if dtype == "complex128" and arrays.is_on_host:
            return self.host
        if dtype not in self._devices:
            self._devices[dtype] = Operator(self, arrays.cast)
        return self._devices[dtype]

    def roughly(self, source: Array, shift: complex) -> Array:
        """Solve without any tunnelling, for which single precision will do."""
        cast = partial(np.asarray, dtype=np.complex64)
        return Operator(self, cast).without_tunnelling(shift)(cast(source)).astype(complex)

    def solve(
        self, source: Array, shift: complex, goal: float, guess: Array | None = None
    ) -> tuple[Array, float]:
        """x with (L + shift) x = source, and the norm of its residual, which may miss `goal`.

        Every correction is checked in double precision, so single will do as long as it helps.
        """
        dtypes = ["complex64"] * (self.size >= tuned.SINGLE_SIZE) + ["complex128"]
        if self.terms.arrays.dtype is not None:
            dtypes = [np.dtype(self.terms.arrays.dtype).name]
        x = 0 * source if guess is None else self.host.symmetrised(guess)
        for dtype, careful in [*((x, False) for x in dtypes), (dtypes[-1], True)]:
            correction = self._device(dtype).corrector(shift, careful)
            x, residual = iterated(
                lambda x: source - self.host.apply(x) - shift * x, correction, x, goal
            )
            if residual <= goal:
                break
        return x, residual
