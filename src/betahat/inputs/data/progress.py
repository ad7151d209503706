"""A progress bar for long work, where tqdm is installed and someone is watching."""

import importlib.util
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from betahat.errors import BetahatError, silently

SECONDS_OF_SILENCE = 2.0


def is_shown(show: bool | None) -> bool:
    """None shows the bar only in a terminal or a notebook."""
    installed = importlib.util.find_spec("tqdm") is not None
    if show and not installed:
        raise BetahatError("progress=True needs tqdm: pip install tqdm.")
    return installed and (_is_watched() if show is None else show)


def _is_watched() -> bool:
    try:
        return "ipykernel" in sys.modules or sys.stderr.isatty()
    except (AttributeError, OSError, ValueError):  # stderr is None, closed, or only writes
        return False


@contextmanager
def progress_bar(
    show: bool | None, label: str, unit: str, total: float | None = None
) -> Iterator[Callable[[float], object]]:
    """Gives a function to call with each amount of work done."""
    if not is_shown(show):
        yield lambda amount: None
        return
    with silently():  # tqdm asks for ipywidgets, and works without
        from tqdm.auto import tqdm

    class Bar(tqdm):  # type: ignore[misc]
        monitor_interval = 0  # its monitor thread would outlive the work

    delay = 0 if show else SECONDS_OF_SILENCE
    scaled = total is None or total >= 10_000
    with Bar(
        desc=label, unit=unit, total=total, unit_scale=scaled, delay=delay, leave=False, miniters=0
    ) as bar:
        yield bar.update
