"""Draw a four-functional network, a long one, and a Green's function. Saves three pictures."""

import quimb_if as qif

dot = qif.AndersonImpurity(U=4.0)
leads = [qif.Lead(qif.Lorentzian(gamma=1.0, width=5.0), beta=2.0, mu=mu) for mu in (1.0, -1.0)]

for name, steps in (("network", 20), ("long_network", 200)):
    dt = 5 / steps
    functionals = [qif.influence_functional(lead, dt, steps, max_bond=16) for lead in leads]
    tn = qif.network(
        dot,
        functionals,
        initial="up",
        operators=[(dot.ddag("up"), 1.0), (dot.d("up"), 3.5)],
        channels=[(qif.Channel.measure(dot.n()), 2.5)],
        open_legs=["final"],
    )
    qif.draw(tn, dt=dt).figure.savefig(f"{name}.png", dpi=110)

green = qif.green_functions(dot, leads, "up", initial="up", t_max=5.0, dt=0.05, max_bond=64)
green.plot("lesser").figure.savefig("lesser.png", dpi=110)
