"""Holding BLAS to one thread, where more would only get in each other's way."""

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache

from threadpoolctl import ThreadpoolController


@cache
def _libraries(of_numpy: bool) -> ThreadpoolController:
    """The wheels of numpy and scipy each bring a BLAS. A single one counts as numpy's."""
    found = ThreadpoolController().select(user_api="blas")
    paths = [each["filepath"] for each in found.info()]
    own = [path for path in paths if "numpy" in path] or paths
    return found.select(filepath=[path for path in paths if (path in own) == of_numpy])


class _Held(AbstractContextManager[None]):
    """The setting is the whole process's, so the last thread to leave restores it."""

    def __init__(self, of_numpy: bool) -> None:
        self.of_numpy, self.lock, self.users = of_numpy, threading.Lock(), 0

    def __enter__(self) -> None:
        with self.lock:
            if not self.users:
                self.limits = _libraries(self.of_numpy).limit(limits=1)
            self.users += 1

    def __exit__(self, *error: object) -> None:
        with self.lock:
            self.users -= 1
            if not self.users:
                self.limits.restore_original_limits()


_NUMPYS, _OTHERS = _Held(True), _Held(False)


@contextmanager
def one_thread(*, but_products: bool = False) -> Iterator[None]:
    """Hold BLAS to one thread. Large products may keep numpy's; a second BLAS would spin idly."""
    with _OTHERS, nullcontext() if but_products else _NUMPYS:
        yield
