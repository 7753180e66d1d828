"""Anderson's acceleration of a fixed-point iteration, which stays away from unstable solutions."""

from collections.abc import Sequence

import numpy as np

from ..common import Array, tuned


def accelerated(inputs: Sequence[Array], outputs: Sequence[Array], size: Array) -> Array:
    """Estimate the fixed point of a map from its last iterations, in units of `size`.

    They give the Jacobian of the residual r = F(x) - x within the directions that x has moved in,
    and there Newton's step is taken. That step alone would also head for a solution from which the
    plain iteration runs away, such as the paramagnet below the Néel temperature, or the branch
    between metal and insulator. So a mode that grows is followed outwards instead.
    """
    x, f = (np.array([(y / size).ravel() for y in each]).view(float) for each in (inputs, outputs))
    moves, changes, residual = np.diff(x, axis=0), np.diff(f - x, axis=0), f[-1] - x[-1]
    lengths = np.linalg.norm(moves, axis=1, keepdims=True)
    if not (lengths > 1e-12).all() or not len(moves):
        return outputs[-1]
    u, values, directions = np.linalg.svd(moves / lengths, full_matrices=False)
    kept = values > tuned.VISIBLE * values[0]  # the other directions would show mostly noise
    directions, slopes = directions[kept], (u[:, kept] / values[kept]).T @ (changes / lengths)
    rates, modes = np.linalg.eig(-directions @ slopes.T)
    rates = np.maximum(abs(rates.real), tuned.FINE) + 1j * rates.imag
    steps = (modes @ (np.linalg.lstsq(modes, directions @ residual)[0] / rates)).real
    # What the Newton step leaves of the residual in all other directions is iterated plainly.
    rest = residual + steps @ slopes
    rest -= directions @ rest @ directions
    return inputs[-1] + (steps @ directions + rest).view(complex).reshape(size.shape) * size
