"""How one kind of record in a file relates to the objects of this release."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from operator import attrgetter
from typing import Any


@dataclass(frozen=True)
class Kind:
    """One kind of record. `fields` lists its names, as `name` or as `name=attribute.path`.

    So classes can change while the format stays. `build` takes the fields by their names in the
    file; by default they are the constructor's arguments. `write` gives any further fields.
    """

    cls: type
    fields: str
    build: Callable[..., Any] | None = None
    write: Callable[[Any], dict[str, Any]] | None = None

    @cached_property
    def paths(self) -> dict[str, str]:
        return {x.partition("=")[0]: x.rpartition("=")[2] for x in self.fields.split()}

    def written(self, thing: Any) -> dict[str, Any]:
        found = {name: attrgetter(path)(thing) for name, path in self.paths.items()}
        return found | (self.write(thing) if self.write else {})

    def read(self, **record: Any) -> Any:
        if self.build:
            return self.build(**record)
        return self.cls(**{self.paths[name]: value for name, value in record.items()})
