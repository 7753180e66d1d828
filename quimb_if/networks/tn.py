"""A network that contracts along time, densely or through the boundary state."""

from functools import partialmethod
from typing import Any

from quimb.tensor import TensorNetwork

from ..common import require_memory, with_progbar
from ..tree.layout import SweepOptions
from .klein_string import fixed_string_values
from .layered import is_layered, layered
from .order import path_and_width, sweep_path
from .recognition import ForeignNetwork, recognised
from .swept import swept


@with_progbar
def contract(
    tn: TensorNetwork,
    *,
    max_state_bond: int | None = None,
    state_cutoff: float | None = None,
    optimize: Any = None,
    progbar: bool | None = None,
) -> Any:
    """What `tn.contract()` gives, through the boundary state that `evolve` uses.

    Where the signs and ports have been rewired, or a tensor of yours ties functionals together,
    the contraction is dense and exact.

    Parameters
    ----------
    tn
        From `network` or `gates`. It may have your own tensors and open legs.
    max_state_bond, state_cutoff, optimize, progbar
        As for `evolve`.

    Returns
    -------
    A number, or a `Tensor` of the open legs.

    Examples
    --------
    >>> qif.contract(qif.network(dot, [mps], initial="up", open_legs=["final"])).inds
    ('ket', 'bra')
    """
    if not isinstance(tn, TensorNetwork):
        raise TypeError(f"tn must be a TensorNetwork, got {type(tn).__name__}")
    if not any(tag.startswith("STEP") for tag in tn.tag_map):
        raise ValueError("tn has no STEP tags, so it has no time axis: use its own tn.contract()")
    options = SweepOptions(max_state_bond, state_cutoff, optimize)
    try:
        return layered(tn, options) if is_layered(tn) else swept(recognised(tn), options)
    except (ForeignNetwork, MemoryError) as reason:
        try:
            return tn.view_as(Network).contract()
        except MemoryError as error:
            raise MemoryError(f"{reason} {error}") from None


class Network(TensorNetwork):
    """A `TensorNetwork` whose default contraction runs along time.

    It stays one under `&` and `|` where it stands on the left.
    """

    def combine(self, other: Any, **options: Any) -> "Network":
        return super().combine(other, **options).view_as_(Network)

    def _checked_path(self) -> Any:
        path, widest = path_and_width(self)
        arrays = {id(s): t.size for t in self if (s := getattr(t, "source", None)) is not None}
        cure = "Use quimb_if.contract, evolve or correlator, or a smaller max_bond"
        require_memory(4 * widest + sum(arrays.values()), "Contracting this network densely", cure)
        return path or None

    def contract(
        self, tags: Any = ..., output_inds: Any = None, optimize: Any = None, **options: Any
    ) -> Any:
        if optimize is None and (tags is all or tags is ...) and options.get("max_bond") is None:
            if options.get("get") is not None:
                return super().contract(tags, output_inds, sweep_path(self), **options)
            if not options.get("inplace") and (fixed := fixed_string_values(self)):
                smaller = self.isel(fixed)
                return smaller.contract(tags, output_inds, smaller._checked_path(), **options)
            optimize = self._checked_path()
        return super().contract(tags, output_inds, optimize, **options)

    contract_ = partialmethod(contract, inplace=True)

    def contract_compressed(self, optimize: Any = None, **options: Any) -> Any:
        """Call `quimb_if.contract`, unless `optimize` or another option asks for quimb's scheme."""
        ours = options.keys() <= {"max_bond", "cutoff", "progbar", "output_inds"}
        if ours and optimize is None and all(t.backend == "numpy" for t in self):
            bond, inds = options.get("max_bond"), options.get("output_inds")
            if inds is None or set(inds) == set(self.outer_inds()):
                rank = None if bond == "auto" else bond
                cutoff, progbar = options.get("cutoff", 1e-10), options.get("progbar")
                found = contract(self, max_state_bond=rank, state_cutoff=cutoff, progbar=progbar)
                return found.transpose(*inds) if inds else found
        if optimize is None:
            optimize = sweep_path(self)
            options = {"tree_gauge_distance": 0, "compress_late": False} | options
        return super().contract_compressed(optimize, **options)

    contract_compressed_ = partialmethod(contract_compressed, inplace=True)

    def contraction_tree(self, optimize: Any = None, *args: Any, **options: Any) -> Any:
        return super().contraction_tree(self._or_sweep(optimize), *args, **options)

    def contraction_path(self, optimize: Any = None, *args: Any, **options: Any) -> Any:
        return super().contraction_path(self._or_sweep(optimize), *args, **options)

    def contraction_info(self, optimize: Any = None, *args: Any, **options: Any) -> Any:
        return super().contraction_info(self._or_sweep(optimize), *args, **options)

    def _or_sweep(self, optimize: Any) -> Any:
        return sweep_path(self) if optimize is None else optimize
