"""One run of TRIQS/cthyb for equilibrium.py, in the Python that has it. Prints one line of JSON."""

import json
import sys
import time

from triqs.gf import Fourier, SemiCircular, inverse, iOmega_n
from triqs.operators import n
from triqs_cthyb import Solver

U, beta, cycles, seed = float(sys.argv[1]), float(sys.argv[2]), *map(int, sys.argv[3:5])
solver = Solver(beta=beta, gf_struct=[("up", 1), ("down", 1)])
for _, weiss in solver.G0_iw:
    weiss << SemiCircular(1.0)
    weiss << inverse(iOmega_n + U / 2 - weiss / 4)
start = time.perf_counter()
solver.solve(
    h_int=U * n("up", 0) * n("down", 0),
    n_cycles=cycles,
    n_warmup_cycles=cycles // 50,
    length_cycle=50,
    random_seed=seed,
    perform_post_proc=False,
    verbosity=0,
)
seconds, values = time.perf_counter() - start, []
for name, green in solver.G_iw:
    green << Fourier(solver.G_tau[name])
    values.append(green(0)[0, 0].imag)
print(json.dumps({"seconds": seconds, "green": sum(values) / 2}))
