"""The influence functional as a quimb matrix product state."""

from collections.abc import Iterator
from functools import partial
from typing import Any, NoReturn

import numpy as np
from quimb.tensor import MatrixProductState, Tensor, TensorNetwork, rand_uuid

from ...common import Array, checks
from ...impurity.frames import Frame
from ...tensors.lazy import LazyArray, LazyTensor, meaning_of
from ...tensors.splitting import Truncation
from ...tensors.symmetric import to_numpy
from .. import names
from ..influence import Influence, OperatorInfluence
from . import gauge, on_operator
from .on_operator import StoredOperatorInfluence

_FROM_MPS = (
    "An influence functional needs its step: make a quimb MatrixProductState, and pass it to "
    "InfluenceFunctional.from_mps(mps, dt=...)"
)
IMAGINARY = "imaginary"  # the method of those along imaginary time


def require_real_time(mps: "InfluenceFunctional", task: str) -> None:
    if mps.method == IMAGINARY:
        raise ValueError(
            f"{task} needs an influence functional of real time, but this one runs along imaginary "
            "time: use it with its Equilibrium's network, and with quimb's own methods"
        )


def _fixed(name: str, doc: str) -> Any:
    """quimb finds each extra property of a view under its name without the underscore."""
    return property(lambda self: getattr(self, f"_{name}"), doc=doc)


class InfluenceFunctional(MatrixProductState):
    """One flavour's leads along the time axis. Build it with `influence_functional`.

    It has one site per step, and the physical index is 4 * wire_in + wire_out, where a wire is
    2 * ket + bra. Every method of a quimb `MatrixProductState` works on it. For a bath of bosons
    the index is K * x + y, where x and y count the K values of its operator on the ket and the bra.
    """

    _EXTRA_PROPS = (
        *MatrixProductState._EXTRA_PROPS,
        *("_dt", "_method", "_flavours", "_description", "_built", "_frame"),
    )
    dt = _fixed("dt", "The time step.")
    method = _fixed("method", '"modes", "fishman-white", "imaginary", or "user" after `from_mps`.')
    flavours = _fixed("flavours", "The flavours that it serves; None for all.")
    description = _fixed("description", "The leads and options that it was built from.")
    built = _fixed("built", "Private: the builder's own sites, before any edit.")
    frame = _fixed("frame", "Private: the modes that it hangs on, if they are not the flavours.")

    def __init__(self, arrays: Any, **options: Any) -> None:
        if not isinstance(arrays, InfluenceFunctional):
            raise TypeError(_FROM_MPS)
        super().__init__(arrays, **options)

    @classmethod
    def new(cls, like: Any = None, **properties: Any) -> "InfluenceFunctional":
        """quimb's constructors come through here or through `__init__`."""
        if not isinstance(like, InfluenceFunctional):
            raise TypeError(_FROM_MPS)
        return super().new(like, **properties)

    @classmethod
    def from_product(cls, *arrays: Any, **options: Any) -> NoReturn:
        raise TypeError(_FROM_MPS)

    @classmethod
    def from_mps(cls, mps: MatrixProductState, *, dt: float) -> "InfluenceFunctional":
        """A copy of an MPS of your own.

        Parameters
        ----------
        mps, dt
            An open `MatrixProductState` with one site of size 16 for each step `dt`.

        Returns
        -------
        An `InfluenceFunctional`.

        Examples
        --------
        >>> qif.InfluenceFunctional.from_mps(mps, dt=0.1).method
        'user'
        """
        if not isinstance(mps, MatrixProductState):
            raise TypeError(f"mps must be a quimb MatrixProductState, got {type(mps).__name__}")
        if mps.cyclic or mps.num_tensors != mps.L or {*map(mps.phys_dim, range(mps.L))} != {16}:
            raise ValueError(
                "mps must have open ends and one tensor for each site, whose physical index is "
                "4 * wire_in + wire_out, of size 16"
            )
        bonds = enumerate(_bonds([mps[m] for m in range(mps.L)]))
        arrays = [mps[m].transpose(*a, *b, mps.site_ind(m)).data for m, (a, b) in bonds]
        own = assembled(arrays, checks.positive("dt", dt), "user", None, "a user's MPS", None)
        own.exponent = mps.exponent
        return own

    @property
    def steps(self) -> int:
        return int(self.L)

    @property
    def discarded_weight(self) -> float:
        """The weight that its builder and `quimb_if.compress` cut. Not an error estimate."""
        return self.built.discarded_weight if self.built else 0.0

    @property
    def circuit_depth(self) -> int | None:
        """The most gates on one bond of the Fishman-White circuit; None if none was used."""
        return self.built and self.built.circuit_depth

    def compress(self, *args: Any, **options: Any) -> None:
        """Compress as quimb does, but by default without loss. See `quimb_if.compress`."""
        lossless = {} if "cutoff" in options else {"cutoff": 1e-14, "cutoff_mode": "rel"}
        super().compress(*args, **(options | lossless))

    def entropy(self, i: int, *args: Any, **options: Any) -> float:
        """The entropy in bits between the first `i` steps and the rest, whatever the norm."""
        if not 0 < checks.count("i", i, least=0) < self.steps:
            raise ValueError(f"i must lie between 1 and {self.steps - 1}, got {i}")
        return float(self.temporal_entanglement()[i - 1])

    def temporal_entanglement(self) -> Array:
        """The von Neumann entropy in bits between past and future.

        Returns
        -------
        One number for each of the `steps - 1` bonds.

        Examples
        --------
        >>> mps.temporal_entanglement().shape
        (9,)
        """
        if isinstance(influence := influence_of(self), OperatorInfluence):
            return on_operator.entanglement(influence)
        return gauge.entanglement(influence)

    def plot_entanglement(self, *, ax: Any = None, **style: Any) -> Any:
        """Plot the temporal entanglement against the time of the cut.

        Parameters
        ----------
        ax, **style
            The axes to draw on; by default new ones. The rest goes to matplotlib's `plot`.

        Returns
        -------
        The axes.

        Examples
        --------
        >>> ax = mps.plot_entanglement()
        """
        ax = checks.axes(ax)
        ax.plot(self.dt * np.arange(1, self.steps), self.temporal_entanglement(), **style)
        ax.set(xlabel="time of the cut", ylabel="temporal entanglement (bits)")
        return ax

    def for_spins(self) -> MatrixProductState:
        """The functional for the end of a spin chain, whose gates then need no fermionic sign.

        The lead must hang on the first or the last of Jordan and Wigner's spins, and only there.

        Returns
        -------
        A plain `MatrixProductState`, with the same sites and the same physical index.

        Examples
        --------
        >>> type(mps.for_spins()).__name__
        'MatrixProductState'
        """
        require_real_time(self, "for_spins")
        if isinstance(influence := influence_of(self), OperatorInfluence) or self.frame:
            raise ValueError(
                "for_spins needs the functional of a plain lead on one spinless flavour. One of "
                "bosons has no signs, and can be used as it is"
            )
        arrays, (ket, bra) = [], np.divmod(np.arange(4), 2)
        for m, lazy in enumerate(lazy_arrays(influence)):
            if influence.first_alike(m) == m:
                # Each outer bond is closed by a neutral vector, and so has only an even state.
                odd = [influence.bond(k).charges for k in (m, m + 1)]
                odd = [x if 0 < k < self.steps else np.zeros(1, int) for k, x in enumerate(odd, m)]
                into, out = (1 - 2 * ((np.outer(x, ket) + bra * (ket + bra)) % 2) for x in odd)
                signs = into[:, None, :, None] * out[:, None, :]
                array = lazy.dense() * signs.reshape(lazy.shape)
            arrays.append(array)
        return MatrixProductState(arrays, shape="lrp")

    def on(self, flavour: str, lead: int = 0) -> TensorNetwork:
        """A copy whose indices and tags fit those of `gates`.

        Parameters
        ----------
        flavour, lead
            The flavour that it serves, or "bosons"; and its place in the list of leads.

        Returns
        -------
        A `TensorNetwork`.

        Examples
        --------
        >>> mps.on("up").num_tensors
        10
        """
        checks.flavour_names([flavour])
        checks.count("lead", lead, least=0)
        tensors = []
        for m, (tensor, left, right) in enumerate(_sites(self)):
            renamed = {self.site_ind(m): names.physical_index(flavour, lead, m)}
            renamed |= {ix: names.bond_index(flavour, lead, m) for ix in left}
            renamed |= {ix: names.bond_index(flavour, lead, m + 1) for ix in right}
            tensors.append(tensor.reindex(renamed))
            tensors[-1].modify(tags=(names.IF_TAG, *names.site_tags(flavour, lead, m)))
        copy = TensorNetwork(tensors, virtual=True, check_collisions=False)
        copy.exponent = self.exponent
        return copy


def lazy_arrays(influence: Influence, *, open_start: bool = False) -> Iterator[LazyArray]:
    """The (left, right, physical) array of each step, less the outer bonds. Shared if equal."""
    for m in range(influence.steps):
        if influence.first_alike(m) == m:
            left = (len(influence.bond(m)),) if m or open_start else ()
            right = (len(influence.bond(m + 1)),) if m < influence.steps - 1 else ()
            make = partial(influence.dense, m, open_start)
            array = LazyArray(make, (*left, *right, influence.physical), (influence, m))
        yield array


def assembled(
    arrays: list[Any],
    dt: float,
    method: str,
    flavours: tuple[str, ...] | None,
    description: str,
    built: Influence | None,
    frame: Frame | None = None,
) -> InfluenceFunctional:
    """Join one array for each step into an `InfluenceFunctional`."""
    bonds = [rand_uuid() for _ in arrays[1:]]
    tensors = [
        LazyTensor(array, [*bonds[max(m - 1, 0) : m + 1], f"k{m}"], [f"I{m}", names.step_tag(m)])
        for m, array in enumerate(arrays)
    ]
    chain = {"L": len(arrays), "cyclic": False, "site_ind_id": "k{}", "site_tag_id": "I{}"}
    about = {"dt": dt, "method": method, "flavours": flavours, "description": description}
    network = TensorNetwork(tensors, virtual=True, check_collisions=False)
    return network.view_as_(InfluenceFunctional, built=built, frame=frame, **chain, **about)


def _bonds(tensors: list[Tensor]) -> list[tuple[list[str], list[str]]]:
    bonds = [[], *(list(a.bonds(b)) for a, b in zip(tensors, tensors[1:])), []]
    return list(zip(bonds, bonds[1:]))


def _sites(mps: InfluenceFunctional) -> list[tuple[Tensor, list[str], list[str]]]:
    """The tensor of each step with its two bonds. It raises for what is no longer a functional."""
    steps = mps.built.steps if mps.built else mps.L
    owners = [mps.tag_map.get(mps.site_tag(m), ()) for m in range(steps)]
    if mps.L != steps or mps.num_tensors != steps or any(len(tids) != 1 for tids in owners):
        raise ValueError(
            f"This influence functional no longer has one tensor for each of its {steps} steps, "
            "and a piece cut from it means nothing. For a shorter run pass the whole and t_max="
        )
    tensors = [mps.tensor_map[next(iter(tids))] for tids in owners]
    sites = [(tensor, *bonds) for tensor, bonds in zip(tensors, _bonds(tensors))]
    for m, (tensor, left, right) in enumerate(sites):
        if any(tag.startswith("STEP") and tag != names.step_tag(m) for tag in tensor.tags):
            raise ValueError(
                "This influence functional has been flipped or reordered in time, so it no "
                "longer describes a lead: use the original"
            )
        physical, size = mps.site_ind(m), mps.built.physical if mps.built else 16
        if set(tensor.inds) != {*left, *right, physical} or (
            tensor.ind_size(physical) != size and mps.method != IMAGINARY
        ):
            raise ValueError(
                f"Site {m} of this influence functional has the indices {tensor.inds}, not its "
                f"bonds and one physical index of size {size}: use the original"
            )
    return sites


def written_arrays(mps: InfluenceFunctional) -> dict[int, Array]:
    """The (left, right, physical) array of each site that has turned dense, by step."""
    written, ordered = {}, {}
    for m, (tensor, left, right) in enumerate(_sites(mps)):
        order = (*left, *right, mps.site_ind(m))
        is_view = mps.built and meaning_of(tensor) == (mps.built, mps.built.first_alike(m))
        if is_view and tensor.inds == order:
            continue
        data, axes = tensor.data, tuple(map(tensor.inds.index, order))
        if (id(data), axes) not in ordered:  # sites that share an array keep sharing it
            shape = [tensor.inds_size(bond) for bond in (left, right) if bond]
            ordered[id(data), axes] = data, to_numpy(data).transpose(axes).reshape(*shape, -1)
        written[m] = ordered[id(data), axes][1]
    return written


def is_as_built(mps: InfluenceFunctional) -> bool:
    """Whether the numbers are still the builder's, if in another type of array."""
    if mps.built is None:
        return False
    pairs = {(id(now), mps.built.first_alike(m)): now for m, now in written_arrays(mps).items()}
    for (_, m), now in pairs.items():
        built = mps.built.dense(m)
        if now.size != built.size:
            return False
        rounding = 4 * np.finfo(now.dtype).eps * abs(built).max()
        if not abs(now.ravel() - built.ravel()).max() <= rounding:
            return False
    return True


def influence_from(
    tensors: list[Tensor], physical: list[str], like: Influence | None, strict: bool = False
) -> Influence:
    """The charge sectors of a chain of dense tensors. If `strict`, nothing may be left out."""
    arrays = []
    for tensor, index, (left, right) in zip(tensors, physical, _bonds(tensors)):
        array = to_numpy(tensor.transpose(*left, *right, index).data)
        array = checks.finite_array("The influence functional", array, complex)
        arrays.append(array.reshape(tensor.inds_size(left), tensor.inds_size(right), -1))
    if isinstance(like, OperatorInfluence):
        return StoredOperatorInfluence(arrays, like.operator, like.discarded_weight)
    single = any(tensor.dtype_name in ("complex64", "float32") for tensor in tensors)
    return gauge.with_charges(arrays, like, 1e-6 if single else 1e-13, strict)


def influence_of(mps: InfluenceFunctional) -> Influence:
    """The charge sectors of `mps` as it is now."""
    if is_as_built(mps):
        return mps.built
    tensors = [tensor for tensor, _, _ in _sites(mps)]
    return influence_from(tensors, list(map(mps.site_ind, range(mps.steps))), mps.built)


def compress(
    mps: InfluenceFunctional, max_bond: int | None = None, *, cutoff: float = 1e-12
) -> InfluenceFunctional:
    """Cut the bond, in the gauge that disturbs the dynamics least.

    Parameters
    ----------
    mps
        An `InfluenceFunctional`.
    max_bond, cutoff
        The most states to keep, and the least singular value relative to the largest.

    Returns
    -------
    A copy, with one tensor per step.

    Examples
    --------
    >>> qif.compress(mps, 8).max_bond() <= 8
    True
    """
    if not isinstance(mps, InfluenceFunctional):
        raise TypeError(f"mps must be an InfluenceFunctional, got {type(mps).__name__}")
    require_real_time(mps, "compress")
    max_bond = None if max_bond is None else checks.count("max_bond", max_bond)
    truncation = Truncation(max_bond, checks.fraction("cutoff", cutoff))
    influence: Any = influence_of(mps)
    cut = on_operator.compressed if isinstance(influence, OperatorInfluence) else gauge.compressed
    smaller = cut(influence, truncation)
    description = f"{mps.description}, compressed to max_bond={max_bond}, cutoff={cutoff:g}"
    arrays = list(lazy_arrays(smaller))
    return assembled(arrays, mps.dt, mps.method, mps.flavours, description, smaller, mps.frame)
