"""Reports each unreadable record once, however often and by however many uplinks it is met.

What has been reported is saved with the notice, as spans. Of more than 200 separate ones the
closest are joined, so that later damage between those two would go without a notice.
"""

from collections.abc import Iterable

from gateway.devices.base import Context
from gateway.records import Dropped
from gateway.spool.outbox import Run
from gateway.uplinks.spans import ENDLESS, Spans, runs_of

_REPORTED = "damaged"


class Damage:
    def __init__(self, context: Context, last_seq: int) -> None:
        self._context = context
        if any(last > last_seq for _, last in self._reported()):
            reported = self._reported()
            reported.remove(last_seq + 1, ENDLESS)  # a rebuilt spool uses lost numbers again
            context.emit(state={_REPORTED: list(reported)})

    def report(self, runs: Iterable[Run]) -> int:
        """Returns how many of their records are news."""
        reported = self._reported()
        seqs = (run.first_seq + offset for run in runs for offset in range(run.damaged))
        news = [seq for seq in seqs if seq not in reported]
        for first, last in runs_of(news):
            reported.add(first, last)
            count = last - first + 1
            notice = Dropped(count=count, reason="damaged", first_seq=first, last_seq=last)
            self._context.emit(notice, state={_REPORTED: list(reported)})
        return len(news)

    def _reported(self) -> Spans:
        return Spans(self._context.state.get(_REPORTED, ()))
