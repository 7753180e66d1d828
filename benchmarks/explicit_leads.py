"""The peer of chains.py: quimb's TEBD on a chain whose leads are long rows of sites.

Each site of a lead is purified by an ancilla, which runs backwards in time, so that an undisturbed
lead stays as it is. Gates that can no longer reach the chain are skipped.
"""

from collections.abc import Sequence

import numpy as np
import quimb.tensor as qtn
import scipy.linalg

N, ONE = np.diag([0.0, 1.0]), np.eye(2)
HOP = np.zeros((4, 4))
HOP[1, 2] = HOP[2, 1] = 1.0
MARGIN = 4  # sites beyond the light cone, whose speed is 2


def _gate(on_sites: np.ndarray, on_ancillas: np.ndarray, sizes: Sequence[int]) -> np.ndarray:
    """A gate on two sites, each of which has the size 4 if it has an ancilla."""
    ancillas = on_ancillas.reshape([size // 2 for size in sizes] * 2)
    both = np.einsum("abcd,efgh->aebfcgdh", on_sites.reshape(2, 2, 2, 2), ancillas)
    return both.reshape(np.prod(sizes), -1)


def _layer(
    psi: qtn.MatrixProductState, gates: dict[int, np.ndarray], bond: int, info: dict
) -> None:
    is_forward = min(info["cur_orthog"]) < psi.L / 2
    for k in sorted(gates, reverse=not is_forward):
        psi.canonicalize_((k, k + 1), info=info)
        options = {"absorb": "right" if is_forward else "left", "method": "svd:eig"}
        psi.gate_split_(
            gates[k], (k, k + 1), max_bond=bond, cutoff=1e-8, cutoff_mode="rsum2", **options
        )
        info["cur_orthog"] = (k + is_forward,) * 2


def with_explicit_leads(
    sites: int, V: float, beta: float, mus: Sequence[float], times: np.ndarray, dt: float, bond: int
) -> np.ndarray:
    """n as (time, site) of an empty chain with V (n - 1/2) (n' - 1/2). All hoppings are 1."""
    length = int(times.max()) + MARGIN  # so that no echo returns
    sizes = [4] * length + [2] * sites + [4] * length
    lead = [np.sqrt([1, 0, 0, np.exp(beta * mu)]) / np.sqrt(1 + np.exp(beta * mu)) for mu in mus]
    psi = qtn.MPS_product_state([lead[0]] * length + [ONE[0]] * sites + [lead[1]] * length)
    info, last = {"cur_orthog": (0, 0)}, len(sizes) - 1
    in_leads = [k for k in range(last) if sizes[k] == sizes[k + 1] == 4]
    for parity, share in _strang(steps := int(np.ceil(beta / 2 / dt))):
        gate = _gate(scipy.linalg.expm(-share * beta / 2 / steps * HOP), np.eye(4), (4, 4))
        _layer(psi, {k: gate for k in in_leads if k % 2 == parity}, bond, info)
        psi.normalize(insert=info["cur_orthog"][0])

    def gate_at(k: int, time: float) -> np.ndarray:
        own = sizes[k : k + 2]
        repulsion = V * np.kron(N - ONE / 2, N - ONE / 2) * (own == [2, 2])
        back = scipy.linalg.expm(1j * time * HOP) if k in in_leads else np.eye(np.prod(own) // 4)
        return _gate(scipy.linalg.expm(-1j * time * (HOP + repulsion)), back, own)

    psi, found, now = psi.astype(complex), [], 0.0
    for time in times:
        for parity, share in _strang(round((time - now) / dt)):
            now += share * dt / 2
            reach = MARGIN + 2 * (times.max() - now)
            near = (
                k for k in range(parity, last, 2) if abs(k + 0.5 - last / 2) < sites / 2 + reach
            )
            _layer(psi, {k: gate_at(k, share * dt) for k in near}, bond, info)
        own = range(length, length + sites)
        found.append([psi.local_expectation_canonical(N, k, info=info).real for k in own])
        now = time
    return np.array(found)


def _strang(steps: int) -> list[tuple[int, float]]:
    """The parity of each layer, and its share of a step."""
    return [(0, 0.5), *[(1, 1.0), (0, 1.0)] * (steps - 1), (1, 1.0), (0, 0.5)]
