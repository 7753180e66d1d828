"""A(k, omega) of a doped cuprate-like band, from a file of Wannier90. Saves cuprate_spectrum.png.

It first writes that file, cuprate_hr.dat, as a band-structure code would. Energies are in eV.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import quimb_if as qif

BY_SQUARED_DISTANCE = {1: -0.40, 2: 0.09, 4: -0.04}

vectors = [(x, y) for x in range(-2, 3) for y in range(-2, 3) if x**2 + y**2 in BY_SQUARED_DISTANCE]
lines = ["one band of a copper-oxygen plane", "1", str(len(vectors)), "    1" * len(vectors)]
for x, y in vectors:
    lines.append(f"{x:5}{y:5}    0    1    1{BY_SQUARED_DISTANCE[x**2 + y**2]:12.6f}{0:12.6f}")
Path("cuprate_hr.dat").write_text("\n".join(lines) + "\n")

lattice = qif.Lattice.from_wannier90("cuprate_hr.dat")
metal = qif.dmft(lattice, qif.AndersonImpurity(U=3.2), beta=15.0, filling=0.85)
print(metal)

corners = np.pi * np.array([(0, 0), (1, 0), (1, 1), (0, 0)])
path = np.vstack([np.linspace(a, b, 60, endpoint=False) for a, b in zip(corners, corners[1:])])
omega, side = np.linspace(-2.5, 4.5, 351), np.linspace(-np.pi, np.pi, 121)
along_path = metal.spectral_function(omega, path)
fermi_surface = metal.spectral_function(0.0, np.dstack(np.meshgrid(side, side)))
local, error = metal.spectral_function(omega, return_error=True)

_, (bands, sums, plane) = plt.subplots(
    1, 3, figsize=(11, 3.5), width_ratios=(3, 1, 2.5), layout="constrained"
)
bands.pcolormesh(range(len(path)), omega, along_path.T, vmax=1.0, cmap="magma")
bands.set_xticks([0, 60, 120, 179], ["Γ", "X", "M", "Γ"])
bands.set(ylabel=r"$\omega$ (eV)", title=r"$A(k, \omega)$")
sums.plot(local, omega)
sums.fill_betweenx(omega, local - error, local + error, alpha=0.3)
sums.set(ylim=omega[[0, -1]], title=r"$A(\omega)$")
plane.pcolormesh(side, side, fermi_surface, cmap="magma")
plane.set(xlabel="$k_x$", ylabel="$k_y$", title="$A(k, 0)$", aspect=1)
plt.savefig("cuprate_spectrum.png", dpi=150)
