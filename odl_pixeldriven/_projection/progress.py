"""Telling the user how far a long call has come."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeAlias

from .._messages import import_extra
from .threads import Tick

#: True for a progress bar, or a function that is told the finished fraction of a call.
Progress: TypeAlias = bool | Callable[[float], object] | None


@contextmanager
def ticks(progress: Progress, total: float) -> Iterator[Tick]:
    """Yield the function to which projectors report their share of `total` pixel-views."""
    if progress is None or progress is False:
        yield None
    elif progress is True:
        tqdm = import_extra("tqdm.auto", "progress").tqdm
        with tqdm(total=100, bar_format="{l_bar}{bar}| {elapsed}<{remaining}") as bar:
            started = False

            def show(done: float) -> None:
                nonlocal started
                if not started:  # the first piece of work may have had to compile
                    bar.reset()
                    bar.n = bar.last_print_n = bar.initial = int(100 * done)
                    started = True
                bar.update(int(100 * done) - bar.n)

            with ticks(show, total) as tick:
                yield tick
    elif callable(progress):
        done = 0.0

        def count(amount: float) -> None:
            nonlocal done
            done += amount / total
            if done < 1 - 1e-9:
                progress(done)

        yield count
        progress(1.0)
    else:
        raise TypeError(
            f"`progress` is {progress!r}; pass True for a bar, or a function of the fraction"
        )
