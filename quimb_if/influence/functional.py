"""The influence functional as a quimb matrix product state."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from autoray import to_numpy
from quimb.tensor import MatrixProductState, Tensor, TensorNetwork, rand_uuid

from ..common import checks
from ..common.checks import Array
from . import gauge, names
from .blocks import Truncation
from .lazy import LazyArray, LazyTensor
from .sites import Site
from .track import Track


@dataclass(frozen=True, eq=False)
class Origin:
    """How an influence functional was built. Copies share it, and nothing may change it."""

    track: Track
    method: str
    flavours: tuple[str, ...] | None
    description: str
    arrays: tuple[LazyArray, ...]

    def __deepcopy__(self, memo: dict[int, Any]) -> "Origin":
        return self


class InfluenceFunctional(MatrixProductState):
    """One flavour's bath along the time axis. Build it with `influence_functional`.

    It has one site per step, and the physical index is 4 * wire_in + wire_out, where a wire is
    2 * ket + bra. Every method of a quimb `MatrixProductState` works on it.
    """

    _EXTRA_PROPS = (*MatrixProductState._EXTRA_PROPS, "_dt", "_origin")
    _dt: float
    _origin: Origin

    @property
    def dt(self) -> float:
        return self._dt

    @property
    def origin(self) -> Origin:
        """Private. quimb looks it up under this name when it makes a view."""
        return self._origin

    @property
    def steps(self) -> int:
        return int(self.L)

    @property
    def method(self) -> str:
        return self._origin.method

    @property
    def flavours(self) -> tuple[str, ...] | None:
        """The flavours that it serves; None for all."""
        return self._origin.flavours

    @property
    def description(self) -> str:
        """The leads and options that it was built from."""
        return self._origin.description

    @property
    def discarded_weight(self) -> float:
        """The weight that its builder and `quimb_if.compress` cut. Not an error estimate."""
        return self._origin.track.discarded_weight

    @property
    def circuit_depth(self) -> int | None:
        """The most gates on one bond of the Fishman-White circuit; None if none was used."""
        return getattr(self._origin.track, "circuit_depth", None)

    def temporal_entanglement(self) -> Array:
        """The von Neumann entropy in bits across each of the `steps - 1` bonds."""
        return gauge.entanglement(track_of(self))

    def plot_entanglement(self, *, ax: Any = None, **style: Any) -> Any:
        """Plot the temporal entanglement against the time of the cut. Returns the axes."""
        ax = ax or checks.plotting().subplots(layout="constrained")[1]
        ax.plot(self.dt * np.arange(1, self.steps), self.temporal_entanglement(), **style)
        ax.set(xlabel="time of the cut", ylabel="temporal entanglement (bits)")
        return ax

    def on(self, flavour: str, lead: int = 0) -> TensorNetwork:
        """The copy that serves `flavour` as entry `lead` of the list, ready to join `gates`."""
        checks.flavour_names([flavour])
        checks.count("lead", lead, least=0)
        tensors = []
        for m, (tensor, left, right) in enumerate(_sites(self)):
            renamed = {self.site_ind(m): names.physical_index(flavour, lead, m)}
            renamed |= {ix: names.bond_index(flavour, lead, m) for ix in left}
            renamed |= {ix: names.bond_index(flavour, lead, m + 1) for ix in right}
            tensors.append(tensor.reindex(renamed))
            tensors[-1].modify(tags=(names.IF_TAG, *names.bath_tags(flavour, lead, m)))
        copy = TensorNetwork(tensors, virtual=True, check_collisions=False)
        copy.exponent = self.exponent
        return copy


def lazy_arrays(track: Track, *, open_start: bool = False) -> Iterator[LazyArray]:
    """The (left, right, physical) array of each step, less the outer bonds. Shared if equal."""
    previous: tuple[Site, LazyArray] | None = None
    for m in range(track.steps):
        site = track.capped_site(m, open_start=open_start)
        if previous is None or site is not previous[0]:
            left = (len(site.left),) if m or open_start else ()
            right = (len(site.right),) if m < track.steps - 1 else ()
            previous = site, LazyArray(site.dense, (*left, *right, 16))
        yield previous[1]


def from_track(
    track: Track, dt: float, method: str, flavours: tuple[str, ...] | None, description: str
) -> InfluenceFunctional:
    origin = Origin(track, method, flavours, description, tuple(lazy_arrays(track)))
    bonds = [rand_uuid() for _ in range(track.steps - 1)]
    tensors = [
        LazyTensor(array, [*bonds[max(m - 1, 0) : m + 1], f"k{m}"], [f"I{m}", names.step_tag(m)])
        for m, array in enumerate(origin.arrays)
    ]
    return TensorNetwork(tensors, virtual=True, check_collisions=False).view_as_(
        InfluenceFunctional,
        L=track.steps,
        cyclic=False,
        site_ind_id="k{}",
        site_tag_id="I{}",
        dt=dt,
        origin=origin,
    )


def _sites(mps: InfluenceFunctional) -> list[tuple[Tensor, list[str], list[str]]]:
    """Each step's tensor with its left and right bond. Refuses what is no longer an IF."""
    steps = mps._origin.track.steps
    owners = [mps.tag_map.get(mps.site_tag(m), ()) for m in range(steps)]
    if mps.L != steps or mps.num_tensors != steps or any(len(tids) != 1 for tids in owners):
        raise ValueError(
            f"This influence functional no longer has one tensor for each of its {steps} steps, "
            "and a piece cut from it means nothing. For a shorter run pass the whole and t_max="
        )
    tensors = [mps.tensor_map[next(iter(tids))] for tids in owners]
    bonds = [[], *(list(a.bonds(b)) for a, b in zip(tensors, tensors[1:])), []]
    for m, tensor in enumerate(tensors):
        if any(tag.startswith("STEP") and tag != names.step_tag(m) for tag in tensor.tags):
            raise ValueError(
                "This influence functional has been flipped or reordered in time, so it no "
                "longer describes a bath: use the original"
            )
        expected = {*bonds[m], *bonds[m + 1], mps.site_ind(m)}
        if set(tensor.inds) != expected or tensor.ind_size(mps.site_ind(m)) != 16:
            raise ValueError(
                f"Site {m} of this influence functional has the indices {tensor.inds}, not its "
                "bonds and one physical index of size 16: use the original"
            )
    return list(zip(tensors, bonds, bonds[1:]))


def written_arrays(mps: InfluenceFunctional) -> dict[int, Array]:
    """The (left, right, physical) array of each site that has turned dense, by step."""
    written, ordered = {}, {}
    for m, ((tensor, left, right), source) in enumerate(zip(_sites(mps), mps._origin.arrays)):
        order = (*left, *right, mps.site_ind(m))
        if (
            tensor.inds == order
            and getattr(getattr(tensor, "source", None), "make", 0) == source.make
        ):
            continue
        data, axes = tensor.data, tuple(map(tensor.inds.index, order))
        if (id(data), axes) not in ordered:  # sites that share an array keep sharing it
            shape = [tensor.inds_size(bond) for bond in (left, right) if bond]
            ordered[id(data), axes] = data, to_numpy(data).transpose(axes).reshape(*shape, 16)
        written[m] = ordered[id(data), axes][1]
    return written


def replace_arrays(mps: InfluenceFunctional, arrays: dict[int, Array]) -> None:
    """Undo `written_arrays` on a functional fresh from `from_track`."""
    for m, array in arrays.items():
        array.flags.writeable = False
        mps[m].modify(data=array)


def is_as_built(mps: InfluenceFunctional) -> bool:
    """Whether the numbers are still the builder's, if in another type of array."""
    pairs = {
        (id(now), id(mps._origin.arrays[m])): (now, m) for m, now in written_arrays(mps).items()
    }
    for now, m in pairs.values():
        if now.shape != mps._origin.arrays[m].shape:
            return False
        built = mps._origin.arrays[m].dense()
        if not abs(now - built).max() <= 4 * np.finfo(now.dtype).eps * abs(built).max():
            return False
    return True


def track_of(mps: InfluenceFunctional) -> Track:
    """The charge blocks of `mps` as it is now."""
    if is_as_built(mps):
        return mps._origin.track
    sites = _sites(mps)

    def dense_site(m: int) -> Array:
        tensor, left, right = sites[m]
        array = to_numpy(tensor.transpose(*left, *right, mps.site_ind(m)).data)
        array = checks.finite_array("The influence functional", array, complex)
        return array.reshape(tensor.inds_size(left), tensor.inds_size(right), 16)

    single = any(tensor.dtype_name in ("complex64", "float32") for tensor, _, _ in sites)
    return gauge.reblocked(dense_site, mps._origin.track, 1e-6 if single else 1e-13)


def check_functional(name: str, mps: Any) -> None:
    if not isinstance(mps, InfluenceFunctional):
        raise TypeError(f"{name} must be an InfluenceFunctional, got {type(mps).__name__}")


def compress(
    mps: InfluenceFunctional, max_bond: int | None = None, *, cutoff: float = 1e-12
) -> InfluenceFunctional:
    """A copy of `mps` with a smaller bond, cut in the gauge that disturbs the dynamics least.

    `cutoff` is relative to the largest singular value. The copy has one tensor per step.
    """
    check_functional("mps", mps)
    max_bond = None if max_bond is None else checks.count("max_bond", max_bond)
    track = gauge.compressed(track_of(mps), Truncation(max_bond, checks.fraction("cutoff", cutoff)))
    description = f"{mps.description}, compressed to max_bond={max_bond}, cutoff={cutoff:g}"
    return from_track(track, mps.dt, mps.method, mps.flavours, description)
