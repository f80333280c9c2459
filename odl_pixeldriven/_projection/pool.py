"""The threads that help a caller, which all operators share.

numba's own `parallel=True` dies in a forked child under GNU OpenMP, and its fallback aborts when
two Python threads call at once. The futures of the standard library take as long to start and to
await as a view takes to project.
"""

import os
import threading
from collections.abc import Callable
from contextlib import suppress
from queue import SimpleQueue


class Job:
    """A call that a helper makes, unless the caller has ended it before."""

    def __init__(self, function: Callable[[], None]) -> None:
        self._function: Callable[[], None] | None = function
        self._running = threading.Lock()
        self.error: BaseException | None = None

    def run(self) -> None:
        """Make the call, and keep its error."""
        with self._running:
            try:
                if self._function is not None:
                    self._function()
            except BaseException as error:
                self.error = error

    def end(self) -> None:
        """Wait for the call if it has begun, and else cancel it. This lets go of its arrays."""
        with self._running:
            self._function = None


class Pool:
    """As many helpers as were ever asked for at once."""

    def __init__(self) -> None:
        self._reset()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._reset)

    def _reset(self) -> None:
        self._growing = threading.Lock()
        self._size = 0
        self._jobs: SimpleQueue[Job] = SimpleQueue()

    def start(self, function: Callable[[], None], count: int) -> list[Job]:
        """Offer a function to `count` helpers."""
        if count > self._size:
            self._grow(count)
        jobs = [Job(function) for _ in range(min(count, self._size))]
        for job in jobs:
            self._jobs.put(job)
        return jobs

    def _grow(self, size: int) -> None:
        with self._growing, suppress(RuntimeError):  # at interpreter exit the caller works alone
            while self._size < size:
                name = f"odl_pixeldriven_{self._size}"
                threading.Thread(target=self._serve, name=name, daemon=True).start()
                self._size += 1

    def _serve(self) -> None:
        while True:
            self._jobs.get().run()


POOL = Pool()
