"""Shape a gate pulse that loads a second electron, by autodiff through the network. Needs jax."""

import jax.numpy as jnp
import numpy as np
import quimb.tensor as qtn

import quimb_if as qif

DT, STEPS, U = 0.25, 8, 2.0
lead = qif.Lead(qif.Lorentzian(gamma=1.0, width=3.0), beta=5.0)
mps = qif.influence_functional(lead, DT, STEPS, max_bond=16)
dot = qif.AndersonImpurity(U=U, eps=0.0)
double = dot.n("up") @ dot.n("down")
network = qif.network(dot, [mps], initial="up", operators=[(double, DT * STEPS)])


def loss(pulse: qtn.TensorNetwork) -> jnp.ndarray:
    """Swap the pulse into both half gates of each step; large levels cost a little."""
    levels, edited = pulse["PULSE"].data, network.copy()
    for step in range(STEPS):
        energies = levels[step] * jnp.array([0, 1, 1, 2]) + U * jnp.array([0, 0, 0, 1])
        half = jnp.diag(jnp.exp(-0.5j * DT * energies))
        for gate in edited["GATE", f"STEP{step}"]:
            gate.modify(data=jnp.einsum("ac,bd->abcd", half, half.conj()))
    return 1e-3 * jnp.sum(levels**2) - edited.contract(backend="jax").real


start = qtn.TensorNetwork([qtn.Tensor(np.zeros(STEPS), ["step"], ["PULSE"])])
best = qtn.TNOptimizer(start, loss, autodiff_backend="jax").optimize(30)["PULSE"].data

print("eps(t):", np.round(best, 2))
for name, eps in (("no pulse", 0.0), ("optimised", best)):
    result = qif.evolve(qif.AndersonImpurity(U=U, eps=eps), [mps], initial="up")
    print(f"double occupation, {name}: {result.expect(double)[-1]:.3f}")
