"""The whole density matrix of a dot and a few levels. It shares no code with the package.

A Lorentzian band that is filled evenly is exactly one level, damped by Lindblad's equation.
"""

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.integrate import simpson, solve_ivp
from scipy.sparse.linalg import LinearOperator, gmres

from tests.physics.exact import annihilators


class ManyBody:
    """`rho` is the state now. `dot` and `sides` may change between runs, whose clock restarts."""

    fading = 0.0  # the own rate of each matrix of a state

    def __init__(self, dot, sides, start):
        self.dot, self.sides, self.elapsed, self.size = dot, sides, 0.0, len(start)
        counts = [len(x.rows) * (len(x.energies) if x.band == "levels" else 1) for x in sides]
        # Any bosonic mode of the dot counts between its flavours and the levels.
        levels, count = self.size >> len(dot.one), len(dot.one) + sum(counts)
        order = np.arange(levels << count).reshape(levels, -1, 2 ** len(dot.one)).swapaxes(0, 1)
        modes = [sp.kron(sp.eye_array(levels), x, "csr") for x in annihilators(count)]
        modes = [x[order.ravel()][:, order.ravel()] for x in modes]
        self.d, free, self.terms, self.jumps = (
            modes[: len(dot.one)],
            iter(modes[len(dot.one) :]),
            [],
            [],
        )
        exponent, self._latest = 0, ()
        for side in sides:
            energies = side.energies if side.band == "levels" else [0.0]
            levels = [
                (e, row, g, next(free)) for e in energies for row, g in zip(side.rows, side.gammas)
            ]
            hops = sum(
                (side.amplitude(g) if side.band == "levels" else np.sqrt(g * side.width / 2))
                * c.T
                @ sum(a * d for a, d in zip(row, self.d))
                for _, row, g, c in levels
            )
            number, energy = (sum(e**n * c.T @ c for e, *_, c in levels) for n in (0, 1))
            pairs = -side.gap * levels[0][-1].T @ levels[-1][-1].T
            self.terms.append((hops, number, energy, pairs))
            if side.beta is None:
                exponent += np.log(side.mu / (1 - side.mu)) * number
                rates = np.sqrt(2 * side.width * np.array([1 - side.mu, side.mu]))
                self.jumps += [
                    (x, True) for *_, c in levels for x in (rates[0] * c, rates[1] * c.T)
                ]
            else:
                exponent -= side.beta * (energy - side.mu * number + pairs + pairs.conj().T)
        self.rho = scipy.linalg.expm(exponent.toarray()) @ self.embed(start)
        self.rho /= self.rho.trace()
        self.jumps += [(sp.csr_array(self.embed(x)), odd) for x, odd in dot.jumps()]
        if self.is_small:
            self.terms = [[x.toarray() for x in each] for each in self.terms]
        self.decay = sum((x.T @ x / 2 for x, _ in self.jumps), 0 * self.terms[0][0])
        self.decay = np.asarray(self.decay) if self.is_small else self.decay

    @property
    def is_small(self):
        """Then dense matrices are faster."""
        return self.d[0].shape[0] <= 64

    def embed(self, operator):
        rest, operator = self.d[0].shape[0] // self.size, np.asarray(operator)
        if self.is_small:
            return np.kron(np.eye(rest), operator)
        return sp.kron(sp.eye_array(rest), operator, "csr")

    def on_ket(self, operator, rho):
        """A state may be several matrices, one above the other. Its trace is that of the first."""
        return np.vstack([operator @ x for x in np.split(rho, len(rho) // rho.shape[1])])

    def reduced(self, rho):
        rho = rho[: rho.shape[1]]
        return np.einsum("iaib->ab", rho.reshape(-1, self.size, len(rho) // self.size, self.size))

    def _lead(self, k, t):
        """Its own Hamiltonian, and the tunnelling out of the dot."""
        (hops, number, energy, pairs), (coupling, shift) = self.terms[k], self.sides[k].drives(t)
        pairs = pairs * np.exp(-2j * shift * (self.elapsed + t))
        return energy + shift * number + pairs + pairs.conj().T, np.conj(coupling) * hops

    def _drift(self, t):
        own = self._leads_drift(t if any(callable(x.shift) or x.shift for x in self.sides) else 0.0)
        size, drift = self.size, own.copy()
        blocks = np.einsum("iaib->iab", drift.reshape(-1, size, len(drift) // size, size))
        blocks -= 1j * self.dot.hamiltonian(t)
        return drift if len(drift) <= 64 else sp.csr_array(drift)

    def _leads_drift(self, t):
        if self._latest[:2] != (t, key := (id(self.sides), self.elapsed)):
            parts = [self._lead(k, t) for k in range(len(self.sides))]
            found = -1j * sum(own + hops + hops.conj().T for own, hops in parts) - self.decay
            self._latest = t, key, found if self.is_small else found.toarray()
        return self._latest[2]

    def _slope(self, drift, rho, sign=1):
        jumped = sum(sign**odd * self.on_ket(x, (x @ rho.T).T) for x, odd in self.jumps)
        return self.on_ket(drift, rho) + (drift.conj() @ rho.T).T + jumped

    def _counted(self, k, t, rho, order):
        """The derivative of the slope by i times the counting field of lead k."""
        hops = self._lead(k, t)[1]
        term = (hops.conj().T + (-1) ** order * hops) / 2**order
        return -1j * (self.on_ket(term, rho) - (-1) ** order * (term.T @ rho.T).T)

    def advanced(self, rhos, start, end, *, odd=False, counted=None, times=None):
        """Of one state; or, with a lead `counted`, of a state and its first two derivatives.

        With `times`, at each of those.
        """
        varies = self.dot.kick is not None or any(callable(x.shift) or x.shift for x in self.sides)
        fixed, shape = self._drift(0.0), np.shape(rhos)

        def slope(t, flat):
            drift, x = self._drift(t) if varies else fixed, flat.reshape(-1, *shape[-2:])
            found = [self._slope(drift, each, -1 if odd else 1) for each in x]
            if counted is not None:
                found[1] += self._counted(counted, t, x[0], 1)
                found[2] += self._counted(counted, t, x[0], 2) + 2 * self._counted(
                    counted, t, x[1], 1
                )
            return np.ravel(found)

        flat = np.ravel(rhos).astype(complex)
        wanted = [end] if times is None else times
        found = solve_ivp(slope, (start, end), flat, "DOP853", wanted, rtol=1e-8, atol=1e-13).y.T
        return found.reshape(*np.shape(times), *shape)

    def cycle(self, period):
        """Repeats it until the state repeats too."""
        before = 0
        while abs(self.rho - before).sum() > 1e-6:
            before, self.rho = self.rho, self.advanced(self.rho, 0, period)

    def mean_flow(self, k, period):
        times = np.linspace(0, period, 33)[1:]
        states = self.advanced(self.rho, 0, period, times=times)
        return np.mean([self.flow(k, t, x) for t, x in zip(times, states)])

    def mean_spectrum(self, omega, period):
        starts, lags, green = np.linspace(0, period, 9)[1:], np.linspace(0, 24, 961), 0
        for t, rho in zip(starts, self.advanced(self.rho, 0, period, times=starts)):
            kicked = self.on_ket(self.d[0].T, rho) + (self.d[0] @ rho.T).T
            later = self.advanced(kicked, t, t + lags[-1], odd=True, times=t + lags)
            green += np.einsum("ij,tji->t", self.d[0].toarray(), later[:, : rho.shape[1]]) / len(
                starts
            )
        return simpson(np.exp(1j * np.outer(omega, lags)) * green, x=lags).real / np.pi

    def resolvent(self, source, shift=0.0, *, odd=False):
        """x with (L + shift) x = source. Beside a zero mode, the trace of x is that of -source."""
        drift, size = self._drift(0.0), source.shape[1]
        (values, vectors), one = np.linalg.eig(drift @ np.eye(size)), np.eye(*source.shape) / size
        inverse, rates = np.linalg.inv(vectors), values[:, None] + values.conj() + shift
        rates = rates - np.reshape(self.fading, (-1, 1, 1))

        def apply(flat):
            x = flat.reshape(source.shape)
            return (
                self._slope(drift, x, -1 if odd else 1) + shift * x - (not odd) * x.trace() * one
            ).ravel()

        def precondition(flat):
            x = inverse @ flat.reshape(rates.shape) @ inverse.conj().T / rates
            return (vectors @ x @ vectors.conj().T).ravel()

        L, M = (LinearOperator((source.size,) * 2, f, dtype=complex) for f in (apply, precondition))
        x, failed = gmres(L, source.ravel(), rtol=1e-11, restart=200, maxiter=5, M=M)
        assert not failed
        return x.reshape(source.shape)

    def settle(self):
        self.rho = self.resolvent(-np.eye(*self.rho.shape) / self.rho.shape[1] + 0j)

    def flow(self, k, t, rho, of="particles"):
        """What lead k loses in a unit of time."""
        (own, hops), side = self._lead(k, t), self.sides[k]
        number, tunnelling = self.terms[k][1], hops + hops.conj().T
        held = {
            "particles": number,
            "energy": own,
            "heat": own - (side.mu + side.drives(t)[1]) * number,
        }[of]
        return (-1j * ((tunnelling @ held - held @ tunnelling) @ rho[: rho.shape[1]]).trace()).real

    def noise(self, k, omega=0.0, other=None):
        def later(a, b, w):
            first = self._counted(b, 0.0, self.rho, 1)
            response = self.resolvent(first.trace() * self.rho - first, 1j * w)
            return self._counted(a, 0.0, response, 1).trace()

        if other is not None:
            return later(k, other, omega) + later(other, k, -omega)
        return (self._counted(k, 0.0, self.rho, 2).trace() + 2 * later(k, k, omega)).real

    def susceptibility(self, z, A, B):
        A, B = self.embed(A), self.embed(B)
        kicked = self.on_ket(B, self.rho) - self.rho @ B
        return -1j * self.on_ket(A, self.resolvent(kicked, 1j * z)).trace()

    def green(self, z):
        kicked = self.on_ket(self.d[0].T, self.rho) + (self.d[0] @ self.rho.T).T
        return 1j * self.on_ket(self.d[0], self.resolvent(kicked, 1j * z, odd=True)).trace()

    def lesser(self, omega):
        kicked = (self.d[0] @ self.rho.T).T
        return (
            -2j * self.on_ket(self.d[0], self.resolvent(kicked, 1j * omega, odd=True)).trace().real
        )

    def channel(self, kind, rho):
        """Those of `cases.channel`, which are linear in `rho`."""
        if len(rho) > rho.shape[1]:
            return np.vstack(
                [self.channel(kind, x) for x in np.split(rho, len(rho) // rho.shape[1])]
            )
        n, d = self.d[0].T @ self.d[0], self.d[0]
        one = sp.eye_array(len(rho))
        if kind == "reset":
            rest = np.einsum(
                "iaja->ij", rho.reshape(-1, self.size, len(rho) // self.size, self.size)
            )
            return np.kron(rest, np.diag(np.eye(self.size)[1]))
        kraus = {
            "measured": [n, one - n],
            "selected": [0.3 * one + 0.5 * n],
            "lossy": [one + (np.exp(-0.25) - 1) * n, np.sqrt(1 - np.exp(-0.5)) * d],
        }
        return sum(x @ (x @ rho.T).T for x in kraus[kind])
