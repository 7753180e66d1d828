"""Free fermions on continuous bands, on Nambu's (c, c^+). It shares no code with the package."""

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.integrate import solve_ivp
from scipy.special import expit

from tests.physics import free
from tests.physics.exact import annihilators


def nambu(normal, pairs=0.0):
    """H = Psi^+ (this) Psi / 2, from c^+ normal c + (c^+ pairs c^+ + h.c.)."""
    pairs = pairs + 0 * normal
    return np.block([[normal, pairs - pairs.T], [(pairs - pairs.T).conj().T, -normal.T]])


def dot_matrix(dot, t, size):
    normal, pairs = np.zeros((2, size, size), complex)
    normal[: len(dot.one), : len(dot.one)], pairs[0, len(dot.one) - 1] = dot.levels(t), dot.pair
    return nambu(normal, pairs)


def density_matrix(filled):
    """Of the dot, from filled[i, j] = <Psi_j^+ Psi_i>."""
    values, vectors = np.linalg.eigh(filled)
    values = np.clip(values, 1e-13, 1 - 1e-13)
    kernel = (vectors * np.log(values / (1 - values))) @ vectors.conj().T
    d = [x.toarray() for x in annihilators(len(filled) // 2)]
    psi = np.array([*d, *(x.T for x in d)])
    rho = scipy.linalg.expm(np.einsum("ij,iba,jbc->ac", kernel, psi, psi) / 2)
    return rho / rho.trace()


class InTime:
    """On box bands, as Gauss levels. `filled` is the state at the start of the current run."""

    def __init__(self, dot, sides, occupations):
        self.dot, self.sides, self.elapsed, flavours = dot, sides, 0.0, len(dot.one)
        grids = [free.levels(np.ones_like, np.linspace(-x.width, x.width, 9), 6) for x in sides]
        self.size = flavours + sum(len(x.rows) * len(w) for x, (w, _) in zip(sides, grids))
        self.terms, first, exponent = [], flavours, 0
        for side, (omega, t) in zip(sides, grids):
            hops, number, energy, pairs = np.zeros((4, self.size, self.size), complex)
            places = first + np.arange(len(side.rows) * len(omega)).reshape(len(side.rows), -1)
            for mine, row, gamma in zip(places, side.rows, side.gammas):
                hops[mine, :flavours] = np.sqrt(gamma) * np.outer(t, row)
                number[mine, mine], energy[mine, mine] = 1, omega
            pairs[places[0], places[-1]], first = -side.gap, places.max() + 1
            self.terms.append((hops, number, energy, pairs))
            exponent += side.beta * nambu(energy - side.mu * number, pairs)
        values, vectors = np.linalg.eigh(exponent)
        self.filled = (vectors * expit(-values)) @ vectors.conj().T
        self.own = np.r_[:flavours, self.size : self.size + flavours]
        self.filled[np.ix_(self.own, self.own)] = np.diag(np.r_[occupations, 1 - occupations])

    def _lead(self, k, t):
        (hops, number, energy, pairs), (coupling, shift) = self.terms[k], self.sides[k].drives(t)
        own = nambu(energy + shift * number, pairs * np.exp(-2j * shift * (self.elapsed + t)))
        return own, nambu(np.conj(coupling) * hops + coupling * hops.conj().T)

    def _matrix(self, t):
        return dot_matrix(self.dot, t, self.size) + sum(sum(self._lead(k, t)) for k in (0, 1))

    def propagator(self, time):
        if self.dot.kick is None and not any(callable(x.shift) or x.shift for x in self.sides):
            values, vectors = np.linalg.eigh(self._matrix(0.0))
            return (vectors * np.exp(-1j * time * values)) @ vectors.conj().T

        def slope(t, u):
            return -1j * (sp.csr_array(self._matrix(t)) @ u.reshape(2 * self.size, -1)).ravel()

        one = np.eye(2 * self.size, dtype=complex)
        return solve_ivp(
            slope, (0, time), one.ravel(), "DOP853", [time], rtol=1e-8, atol=1e-10
        ).y.reshape(one.shape)

    def state(self, u):
        return u @ self.filled @ u.conj().T

    def flow(self, k, t, filled, of="particles"):
        (own, tunnelling), side = self._lead(k, t), self.sides[k]
        number = nambu(self.terms[k][1])
        held = {
            "particles": number,
            "energy": own,
            "heat": own - (side.mu + side.drives(t)[1]) * number,
        }[of]
        return (-0.5j * np.sum((tunnelling @ held - held @ tunnelling) * filled.T)).real

    def cumulants(self, k, u):
        number = nambu(self.terms[k][1])
        lost = number - u.conj().T @ number @ u
        product = lost @ self.filled
        return np.real([product.trace() / 2, np.sum(product * (lost - product).T) / 2])


class AtRest:
    """On Lorentzian bands, by Keldysh's Green's functions."""

    def __init__(self, dot, sides):
        self.dot, self.sides, n = dot, sides, len(dot.one)
        x, dx = free.levels(np.ones_like, np.linspace(-1, 1, 161), 8)
        self.omega = 2 * np.tan(np.pi * x / 2)
        self.weights = np.pi * dx**2 / np.cos(np.pi * x / 2) ** 2  # d omega / 2 pi
        self.charge = np.diag(np.r_[np.ones(n), -np.ones(n)])

    def _self_energies(self, side, z):
        """Retarded, and -i times the lesser."""
        z, n = np.asarray(z)[:, None, None] + 1j * side.dynes, len(self.dot.one)
        gamma = (side.rows.conj().T * side.gammas) @ side.rows
        pairs = np.zeros((n, n), complex)
        pairs[side.rows[0].real.argmax(), side.rows[-1].real.argmax()] = side.gap * side.gammas[0]
        xi = np.sqrt(z - abs(side.gap)) * np.sqrt(z + abs(side.gap)) if side.gap else z
        shape = side.width / 2 / (xi + 1j * side.width)
        normal = nambu(gamma) @ self.charge
        retarded = shape / xi * (z * normal + nambu(0 * gamma, pairs))
        filling = free.fermi(z.real - side.mu * self.charge.diagonal(), side.beta, 0.0)
        return retarded, 1j * (retarded - retarded.conj().swapaxes(1, 2)) * filling

    def greens(self, z):
        """Retarded, and -i times the lesser."""
        retarded, lesser = map(sum, zip(*(self._self_energies(x, z) for x in self.sides)))
        levels = dot_matrix(self.dot, 0.0, count := len(self.dot.one))
        # Loss and gain are an empty and a full lead of infinite width.
        loss, gain = (np.diag(np.eye(count)[0] * rate) for rate in self.dot.rates[:2])
        retarded = retarded - 0.5j * np.kron(np.eye(2), loss + gain)
        lesser = lesser + scipy.linalg.block_diag(gain, loss)
        green = np.linalg.inv(np.multiply.outer(z, np.eye(len(levels))) - levels - retarded)
        return green, green @ lesser @ green.conj().swapaxes(1, 2)

    def rho(self):
        return density_matrix(np.tensordot(self.weights, self.greens(self.omega)[1], 1))

    def susceptibility(self, z, a, b):
        """Wick's theorem, for the operators d^+ a d and d^+ b d."""
        a, b, filled = nambu(a), nambu(b), self.greens(self.omega)[1]
        above, below = self.greens(self.omega + z)[0], self.greens(self.omega - np.conj(z))[0]
        loops = a @ above @ b @ filled + a @ filled @ b @ below.conj().swapaxes(1, 2)
        return -self.weights @ np.einsum("wii->w", loops) / 2

    def paired_flow(self, k, of):
        """Out of a superconductor."""
        carried = self.charge if of == "particles" else self.omega[:, None, None] * abs(self.charge)
        retarded, lesser = self._self_energies(self.sides[k], self.omega)
        green, filled = self.greens(self.omega)
        flow = carried @ (retarded @ filled + lesser @ green.conj().swapaxes(1, 2))
        return self.weights @ np.einsum("wii->w", flow).imag

    def noise(self, k, omega, other=None):
        """Of normal leads, from the second order of the action in two counting fields."""
        nu, size = self.omega, len(self.charge)
        field = np.kron(np.diag([0.5, -0.5]), self.charge)
        branches = np.kron([[1, -1], [-1, 1]], np.ones((size, size)))

        def sigma(k, w):
            return branches * self._contour(*self._self_energies(self.sides[k], w))

        def vertex(k, out, into):
            return field @ sigma(k, into) - sigma(k, out) @ field

        other, up = k if other is None else other, nu + omega
        here, there = (self._contour(*self.greens(w)) for w in (nu, up))
        loops = there @ vertex(other, up, nu) @ here @ vertex(k, nu, up)
        if other == k:
            loops += here @ (
                sigma(k, nu) / 2 - field @ (sigma(k, up) + sigma(k, nu - omega)) @ field
            )
        return -self.weights @ np.einsum("wii->w", loops) / 2

    def _contour(self, retarded, filled):
        """The four Keldysh components, with the signs of the two branches."""
        lesser, advanced = 1j * filled, retarded.conj().swapaxes(1, 2)
        return np.block(
            [[retarded + lesser, lesser], [lesser + retarded - advanced, lesser - advanced]]
        )

    def counted(self, k, of="particles"):
        """The flow out of the normal lead k, and its noise."""
        side, size = self.sides[k], len(self.charge)
        carried = self.charge.diagonal() + 0 * self.omega[:, None]
        if of != "particles":
            carried = self.omega[:, None] - (of == "heat") * side.mu * carried
        sign = np.kron([[0, 1], [-1, 0]], np.ones((size, size))) * np.tile(carried, 2)[:, None]
        branches = np.kron([[1, -1], [-1, 1]], np.ones((size, size)))
        first = branches * sign * self._contour(*self._self_energies(side, self.omega))
        green = self._contour(*self.greens(self.omega))
        moved = green @ first
        second = np.einsum("wij,wji->w", green, sign * first) + np.einsum(
            "wij,wji->w", moved, moved
        )
        return (-self.weights @ np.array([np.einsum("wii->w", moved), second]).T / 2).real
