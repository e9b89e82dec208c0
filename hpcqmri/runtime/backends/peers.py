"""Noticing that workers can't reach each other, as dask would try for ever to pass a result between them."""

import time
from dataclasses import dataclass, field
from typing import NamedTuple

from distributed import Client, Scheduler

from hpcqmri.runtime.graphs import DaskKey

PATIENCE = 30.0  # s, for a result of a few bytes
_ASK_EVERY = 5.0  # s
_ALIVE = 10.0  # s since a worker's heartbeat; one that is silent for longer is lost, which is another matter


class Transfer(NamedTuple):
    """A result that one worker awaits from another."""

    key: DaskKey
    receiver: str
    sender: str


def _awaited_transfers(dask_scheduler: Scheduler) -> list[tuple[DaskKey, str, str]]:
    now = time.time()
    alive = {worker for worker in dask_scheduler.workers.values() if now - worker.last_seen < _ALIVE}
    transfers = []
    for receiver in alive:
        for task in receiver.needs_what or ():
            senders = alive.intersection(task.who_has or ())
            if senders:
                transfers.append((task.key, receiver.address, min(sender.address for sender in senders)))
    return transfers


@dataclass
class PeerWatch:
    """Asks the scheduler now and then which results are on their way between workers."""

    _since: dict[Transfer, float] = field(default_factory=dict)
    _asked: float = field(default_factory=time.monotonic)

    def stuck_transfer(self, client: Client) -> Transfer | None:
        """Return a transfer between two living workers that has taken too long. Call it often."""
        now = time.monotonic()
        if now - self._asked < _ASK_EVERY:
            return None
        self._asked = now
        awaited = [Transfer(*fields) for fields in client.run_on_scheduler(_awaited_transfers)]
        self._since = {transfer: self._since.get(transfer, now) for transfer in awaited}
        for transfer, since in self._since.items():
            if now - since > PATIENCE:
                return transfer
        return None
