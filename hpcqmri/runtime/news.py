"""How the driver hears of flows that run whole, far from it. The records on disk remain the truth."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from typing import NamedTuple

from hpcqmri.runtime.deaths import Death
from hpcqmri.runtime.tasks import Outcome, Tally

NEWS_EVERY = 10.0  # s, during a long flow


class Bulletin(NamedTuple):
    """News of one flow. The first is empty, and says that the flow starts."""

    flow: str
    tallies: Sequence[Tally] = ()  # of the tasks that have ended since the last
    outcome: Outcome | None = None  # once the flow has ended
    is_prepared: bool = False  # it lacks no costly state that others share

    @property
    def is_start(self) -> bool:
        return self == Bulletin(self.flow)


class BundleNews(NamedTuple):
    """One message from a bundle to the driver."""

    number: int  # of the bundle
    bulletins: Sequence[Bulletin] = ()
    is_last: bool = False
    death: Death | None = None  # of its worker
    ran_alone: bool = False  # at that death


Listener = Callable[[Bulletin], None]
_listener: ContextVar[Listener] = ContextVar("listener")


@contextlib.contextmanager
def listening(listener: Listener) -> Iterator[None]:
    """Hear what the work of this thread tells during the block, also from a child process."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def tell(bulletin: Bulletin) -> None:
    """Send a bulletin from the flow that runs on this thread."""
    _listener.get()(bulletin)
