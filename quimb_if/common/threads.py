"""Holding BLAS to one thread, where more would only get in each other's way."""

import threading
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property

from threadpoolctl import ThreadpoolController


class _OneBlasThread(AbstractContextManager[None]):
    """The setting is the whole process's, so the last thread to leave restores it."""

    def __init__(self) -> None:
        self.lock, self.users = threading.Lock(), 0

    @cached_property
    def libraries(self) -> ThreadpoolController:
        return ThreadpoolController().select(user_api="blas")

    def __enter__(self) -> None:
        with self.lock:
            if not self.users:
                self.limits = self.libraries.limit(limits=1)
            self.users += 1

    def __exit__(self, *error: object) -> None:
        with self.lock:
            self.users -= 1
            if not self.users:
                self.limits.restore_original_limits()


_ONE_THREAD = _OneBlasThread()


def one_thread(wanted: bool = True) -> AbstractContextManager[None]:
    return _ONE_THREAD if wanted else nullcontext()
