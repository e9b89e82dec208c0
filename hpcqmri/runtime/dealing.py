"""The driver's side of whole flows: it deals them in bundles, which shrink so that all cores end together."""

import itertools
from collections import deque
from collections.abc import Sequence
from typing import Protocol

from hpcqmri.runtime.bundles import Bundle
from hpcqmri.runtime.deaths import Suspects
from hpcqmri.runtime.flows import Ended, SinglePhase, Window
from hpcqmri.runtime.graphs import Backend, TaskEnded
from hpcqmri.runtime.news import Bulletin, BundleNews
from hpcqmri.runtime.placement import SHORT, SeatedFlow
from hpcqmri.runtime.progress import Progress
from hpcqmri.runtime.scratch import Scratch
from hpcqmri.runtime.tasks import Outcome

_AHEAD = 1.5  # bundles for each core, below which the next round is dealt
_MOST_PAUSES = 8  # for shared state; state that is lacking more often is each flow's own, and is made in place


class BundleBackend(Backend, Protocol):
    """A back end that can run whole flows."""

    backlog: int  # flows that aren't dealt yet, for which its jobs are wanted too

    def deal(self, bundles: list[Bundle]) -> None:
        """Hand bundles to dask, as a task each, and return at once."""


class Dealer:
    """Runs flows whole. Where one lacks costly state, dealing pauses while all cores make that, as a graph."""

    def __init__(
        self,
        backend: BundleBackend,
        flows: Sequence[SeatedFlow],
        scratch: Scratch | None,
        progress: Progress,
        ended: Ended,
    ) -> None:
        self._backend = backend
        self._scratch = scratch
        self._progress = progress
        self._ended = ended
        self._waiting = deque(sorted(flows, key=lambda flow: -flow.seconds))
        self._dealt: dict[int, dict[str, SeatedFlow]] = {}  # by bundle, the flows that haven't ended
        self._numbers = itertools.count()
        self._suspects = Suspects()
        self._is_scouting = self._put_scout_first()
        self._lacking: dict[str, SeatedFlow] = {}  # the flows that wait for shared state
        self._preparing = Window(backend, progress, self._end_preparing)
        self._pauses = 0
        self._timed_flows = 0
        self._timed_seconds = 0.0

    def _put_scout_first(self) -> bool:
        """Let one flow with shared state go ahead, to see what all would lack. Return whether there is such a flow."""
        for index, flow in enumerate(self._waiting):
            if flow.cost.shared_seconds:
                del self._waiting[index]
                self._waiting.appendleft(flow)
                return True
        return False

    def run(self) -> None:
        """Deal bundles and take in their news, until every flow has an outcome."""
        while self._waiting or self._dealt or self._lacking:
            self._deal()
            self._backend.backlog = len(self._waiting)
            for news in self._backend.wait():
                if isinstance(news, TaskEnded):
                    self._preparing.record(news)
                elif news.number in self._dealt:  # else dask ran it again
                    self._hear(news)
        self._backend.backlog = 0

    def _deal(self) -> None:
        """Deal rounds of a bundle for each core, until enough are ahead. A round takes about half of what waits."""
        cores = self._backend.cores
        if self._lacking or not self._waiting:
            return
        if self._is_scouting:
            if not self._dealt:
                self._backend.deal([self._next_bundle(1)])
            return
        while self._waiting and len(self._dealt) <= _AHEAD * cores:
            size = max(len(self._waiting) // (2 * cores), 1)
            bundles: list[Bundle] = []
            while self._waiting and len(bundles) < cores:
                bundles.append(self._next_bundle(size))
            self._backend.deal(bundles)

    def _next_bundle(self, size: int) -> Bundle:
        """Take up to `size` flows, and a minute's work. A suspect goes by itself."""
        flows = [self._waiting.popleft()]
        is_trial = flows[0].key in self._suspects
        seconds = self._expected_seconds(flows[0])
        while self._waiting and len(flows) < size and not is_trial:
            seconds += self._expected_seconds(self._waiting[0])
            if seconds > SHORT or self._waiting[0].key in self._suspects:
                break
            flows.append(self._waiting.popleft())
        may_hand_back = self._pauses < _MOST_PAUSES
        may_pool_news = flows[0].cost.is_known and not self._suspects.keys and not self._is_scouting
        bundle = Bundle(next(self._numbers), flows, self._scratch, may_hand_back, is_trial, may_pool_news)
        self._dealt[bundle.number] = {flow.key: flow for flow in flows}
        return bundle

    def _expected_seconds(self, flow: SeatedFlow) -> float:
        if flow.cost.is_known:
            return flow.seconds
        if self._timed_flows:
            return self._timed_seconds / self._timed_flows
        return SHORT

    def _hear(self, news: BundleNews) -> None:
        """Take in a bundle's message. After its last, the flows that it didn't end wait again."""
        flows = self._dealt[news.number]
        for bulletin in news.bulletins:
            self._read(bulletin, flows)
        if news.death and flows:
            under_way = next(iter(flows))  # they run in order
            failure = self._suspects.judge(under_way, news.death, news.ran_alone)
            if failure:
                del flows[under_way]
                self._ended(under_way, failure)
        if news.is_last:
            del self._dealt[news.number]
            self._waiting.extendleft(reversed(flows.values()))

    def _read(self, bulletin: Bulletin, flows: dict[str, SeatedFlow]) -> None:
        for tally in bulletin.tallies:
            self._progress.add(tally)
        if bulletin.is_prepared:
            self._is_scouting = False
        outcome = bulletin.outcome
        if outcome is None or bulletin.flow not in flows:
            return
        flow = flows.pop(bulletin.flow)
        if outcome.lacks:
            self._prepare(flow, outcome)
            return
        self._is_scouting = False
        if not outcome.error:
            self._timed_flows += 1
            self._timed_seconds += outcome.seconds
        self._ended(flow.key, outcome)

    def _prepare(self, flow: SeatedFlow, outcome: Outcome) -> None:
        """Have all cores make what a flow lacks. No bundle is dealt meanwhile."""
        self._is_scouting = False
        if not self._lacking:
            self._pauses += 1
        self._lacking[flow.key] = flow
        self._preparing.admit(SinglePhase(list(outcome.lacks), flow.key))

    def _end_preparing(self, key: str, outcome: Outcome) -> None:
        flow = self._lacking.pop(key)
        if outcome.error and outcome.kind != "damaged":
            self._ended(key, outcome)
        else:
            self._waiting.appendleft(flow)
