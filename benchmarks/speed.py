"""The cost of a step, of a build and of a grid, each against a baseline. Takes ten minutes."""

from harness import ROOT, peak_megabytes, report, run_parts, step_time, timed, two_products  # isort: skip

import subprocess
import sys
import tempfile
import tracemalloc
from typing import Any

import numpy as np
from quimb.tensor import MatrixProductState
from quimb.tensor.contraction import array_contract_expression

import quimb_if as qif
from tests.helpers import COLD, gap

DOT = qif.AndersonImpurity(U=8)


def dense_step_time(bond: int, functionals: int, steps: int = 3) -> float:
    """A step on the whole 16 bond^n state, with dense sites, in the order that quimb finds best."""
    rng, per_spin = np.random.default_rng(0), functionals // 2

    def random(*shape: int) -> np.ndarray:
        return rng.normal(size=(*shape, 2)).view(complex)[..., 0] / np.sqrt(max(shape))

    bonds = [(s, k) for s in "ud" for k in range(per_spin)]
    inputs: list[list[Any]] = [
        ["u", "d", *((*b, "in") for b in bonds)],
        ["u", "d", ("u", 0), ("d", 0)],
    ]
    inputs += [[(s, k), (s, k, "in"), (s, k + 1), (s, k, "out")] for s, k in bonds]
    output = [("u", per_spin), ("d", per_spin), *((*b, "out") for b in bonds)]
    state, arrays = random(4, 4, *[bond] * functionals), [random(4, 4, 4, 4)]
    arrays += [random(4, bond, 4, bond)] * functionals
    shapes = [x.shape for x in (state, *arrays)]
    step = array_contract_expression(inputs, output, shapes=shapes, optimize="optimal")
    times = []
    for _ in range(steps):
        seconds, state = timed(lambda x=state: step(x, *arrays))
        times.append(seconds)
    return float(np.median(times))


def stepper(mps: Any, **options: Any) -> Any:
    return lambda steps: qif.evolve(DOT, [mps], initial="up", t_max=steps * mps.dt, **options)


def step_and_build() -> None:
    def build() -> Any:
        mps = qif.influence_functional(COLD, 0.05, 100, max_bond=512)
        return mps, mps[50].data  # blocks are lazy: this forces all of them

    building, (mps, _) = timed(build)
    step = step_time(stepper(mps), 5, 45)
    report(
        f"bond 512: a step takes {1e3 * step:.0f} ms, "
        f"{step / two_products(512):.2f} of two products"
    )
    report(f"building every block takes {building:.2f} s, or {building / step:.0f} steps")


def length() -> None:
    def run(steps: int) -> Any:
        return qif.evolve(DOT, [COLD], initial="up", t_max=0.05 * steps, dt=0.05, max_bond=128)

    figures = []
    for steps in (1000, 10_000):
        seconds, _ = timed(lambda n=steps: run(n), 3)
        tracemalloc.start()
        result = run(steps)
        figures.append(
            (
                seconds,
                tracemalloc.get_traced_memory()[1],
                result.rho.nbytes + result._currents.nbytes,
            )
        )
        tracemalloc.stop()
    (t0, peak0, output0), (t1, peak1, output1) = figures
    report(f"ten times the steps: {t1 / t0:.1f} times the time")
    report(
        f"peak {peak0 / 1e6:.1f} to {peak1 / 1e6:.1f} MB, "
        f"output {output0 / 1e6:.1f} to {output1 / 1e6:.1f} MB"
    )
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, ROOT / "examples" / "quench.py"]
        seconds, _ = timed(
            lambda: subprocess.run(command, cwd=folder, check=True, capture_output=True)
        )
    report(f"examples/quench.py: {seconds:.1f} s, peak {peak_megabytes(children=True):.0f} MB")


def large_bond() -> None:
    mps = qif.influence_functional(COLD, 0.1, 50, max_bond=2048)
    first, result = timed(lambda: stepper(mps)(50))
    step = step_time(stepper(mps), 30, 50, repeats=1)
    report(f"bond 2048: the quench takes {first:.0f} s, at rank {result.settings['state_bond']}")
    report(f"a late step takes {step:.2f} s, {step / two_products(2048):.3f} of two products")
    report(f"{gap(result.rho, stepper(mps, state_cutoff=0)(50).rho):.1e} from the full-rank result")


def driven_step() -> None:
    def run(steps: int, **drive: Any) -> Any:
        lead = qif.Lead(qif.FlatBand(2, 10, 0.1), beta=50, **drive)
        return qif.evolve(
            DOT, [lead], initial="up", t_max=0.05 * steps, dt=0.05, max_bond=256, horizon=5
        )

    still = step_time(run, 10, 110)
    driven = step_time(
        lambda n: run(n, coupling=lambda t: 1 - 0.3 * np.sin(t) ** 2, shift=np.sin), 10, 110
    )
    report(
        f"bond 256: a driven step takes {1e3 * driven:.0f} ms, "
        f"or {driven / still:.1f} stationary ones"
    )


def two_times() -> None:
    mps = qif.influence_functional(COLD, 0.05, 99, max_bond=128)
    sweep, _ = timed(lambda: stepper(mps)(99), 3)
    for name, dot in (
        ("constant", DOT),
        ("driven", qif.AndersonImpurity(U=lambda t: 8 + np.sin(t))),
    ):
        both, _ = timed(
            lambda d=dot: qif.green_functions(d, [mps], "up", initial="up"), 1 + (dot is DOT)
        )
        report(f"100 x 100 grid, {name} dot: {both / 2 / sweep:.1f} sweeps per component")


def whole_network() -> None:
    for bond, count in ((64, 2), (16, 4)):
        leads = [qif.Lead(COLD.band, beta=5, mu=mu) for mu in (0.5, -0.5)[: count // 2]]
        functionals = [qif.influence_functional(lead, 0.05, 200, max_bond=bond) for lead in leads]
        seconds, _ = timed(qif.network(DOT, functionals, initial="up").contract)
        dense = 200 * dense_step_time(functionals[0].max_bond(), count, 10)
        report(
            f"tn.contract() on {count} functionals at bond {bond}: {seconds:.1f} s, "
            f"{seconds / dense:.2f} dense sweeps"
        )


def compression() -> None:
    mps = qif.influence_functional(COLD, 0.05, 100, max_bond=128)
    plain = mps.copy()
    MatrixProductState.compress(plain, max_bond=64, cutoff=0)
    whole, ours, theirs = (stepper(x)(100).populations for x in (mps, qif.compress(mps, 64), plain))
    report(
        f"128 to 64: quimb_if.compress {gap(ours, whole):.1e}, "
        f"plain compress {gap(theirs, whole):.1e}"
    )


def table() -> None:
    half = np.geomspace(1e-6, 14, 5000)
    omega = np.r_[-half[::-1], half]
    leads = COLD, qif.Lead(qif.Tabulated(omega, COLD.band(omega)), beta=50)
    builds = [
        timed(lambda x=x: qif.influence_functional(x, 0.05, 100, max_bond=256), 10) for x in leads
    ]
    error = gap(*(stepper(mps)(100).populations for _, mps in builds))
    report(
        f"10,000 rows: {builds[1][0] / builds[0][0]:.1f} times the band's build, error {error:.1e}"
    )


if __name__ == "__main__":
    run_parts(
        step_and_build,
        length,
        large_bond,
        driven_step,
        two_times,
        whole_network,
        compression,
        table,
    )
