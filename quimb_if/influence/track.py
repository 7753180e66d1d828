"""An influence functional as a sweep sees it: a site and a way to stop, for every step."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from ..common.checks import Array
from .blocks import Blocks
from .sites import NO_BOND, Bond, CappedSite, Site, StoredSite


class Track(ABC):
    steps: int
    leads: int  # how many leads are merged in it
    discarded_weight: float
    start: Array  # the lead before it meets the impurity, over the neutral states of the bond

    @abstractmethod
    def site(self, step: int) -> Site: ...

    @abstractmethod
    def bond(self, step: int) -> Bond:
        """The bond after `step` steps."""

    @abstractmethod
    def closing(self, step: int) -> Array:
        """The vector over neutral bond states that traces the lead out after `step` steps."""

    def probes(self, step: int) -> Array | None:
        """Rows over the bond states of charge 1 that read currents; see `Generator.probes`."""
        return None

    def capped_site(self, step: int, *, open_start: bool = False) -> Site:
        """The site as it stands in a matrix product state."""
        start = self.start if step == 0 and not open_start else None
        end = self.closing(self.steps) if step == self.steps - 1 else None
        site = self.site(step)
        return site if start is None and end is None else CappedSite(site, start, end)

    @property
    @abstractmethod
    def widest_bond(self) -> Bond: ...


class StoredTrack(Track):
    """Any sites, closed early by depolarising the impurity, and scaled to keep the trace."""

    def __init__(
        self,
        sites: Sequence[StoredSite],
        leads: int = 1,
        discarded_weight: float = 0.0,
        circuit_depth: int | None = None,
    ) -> None:
        self.sites, self.steps, self.start = list(sites), len(sites), np.ones(1, complex)
        self.leads, self.discarded_weight, self.circuit_depth = (
            leads,
            discarded_weight,
            circuit_depth,
        )
        self._closings = [self.start] * (self.steps + 1)
        for step, site in reversed(list(enumerate(self.sites))):
            rows, columns = site.right.wire_slices(0), site.left.wire_slices(0)
            traced = self._closings[step + 1] @ (site.block(0)[rows[0]] + site.block(0)[rows[3]])
            closing = (traced[columns[0]] + traced[columns[3]]) / 2
            scale = np.linalg.norm(closing) if step else closing[0]
            if not 0 < abs(scale) < np.inf:
                raise ValueError(
                    "This influence functional has lost its trace (it is zero or not finite): "
                    "keep a larger bond, and compress with quimb_if.compress"
                )
            self._closings[step] = closing / scale
            if abs(scale - 1) > 1e-12:  # a track that was saved comes back bit for bit
                site.matrices = {sector: block / scale for sector, block in site.matrices.items()}

    def site(self, step: int) -> Site:
        return self.sites[step]

    def capped_site(self, step: int, *, open_start: bool = False) -> Site:
        return self.sites[step]

    def bond(self, step: int) -> Bond:
        return self.sites[step - 1].right if step else NO_BOND

    def closing(self, step: int) -> Array:
        return self._closings[step]

    @property
    def widest_bond(self) -> Bond:
        return max((site.right for site in self.sites), key=len)


def stored_sites(chain: list[Blocks]) -> list[StoredSite]:
    """Consume a chain of blocks, so that it is never held twice."""
    sites: list[StoredSite] = []
    right = NO_BOND
    while chain:
        blocks = {k: block for k, block in chain.pop().items() if right.size(k[0] + k[1])}
        sizes = {charge: block.shape[0] for (charge, _), block in blocks.items()}
        if not sizes:
            raise ValueError("Truncation left nothing of the influence functional: raise max_bond")
        sites.append(StoredSite.from_blocks(blocks, left := Bond.of(sizes), right))
        right = left
    return sites[::-1]
