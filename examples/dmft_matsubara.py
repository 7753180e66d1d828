"""The doped Hubbard model on the Bethe lattice, in DMFT. Saves dmft_matsubara.png.

The half-width of the band is 1. The metal grows heavy as its filling nears the Mott insulator's.
"""

import matplotlib.pyplot as plt

import quimb_if as qif

lattice, site = qif.Lattice.bethe(0.5), qif.AndersonImpurity(U=4.0)
for filling in (0.6, 0.8):
    metal = qif.dmft(lattice, site, beta=25.0, filling=filling)
    print(metal)

metal.plot().set(title=r"U = 4 D, n = 0.8, $\beta D = 25$")
plt.savefig("dmft_matsubara.png", dpi=150)
