"""Letting the rows of a sweep take their samples from the same Nyquist-rate records."""

from jaxtyping import Array, Inexact, PRNGKeyArray

from mcjax._signals import Schedule, Signal, SignalDraw, Spikes, as_sum, has_function, signals_in
from mcjax._signals.base import Wrapper
from mcjax._support.pytree import static


def with_shared_records(signal: Signal, samples: int, centred: bool) -> Signal:
    """A function gives the same record whatever is asked of it, so only models need the help."""
    terms = as_sum(signal)
    shared = (
        term if has_function(term) else _SharedRecord(term.real, term, samples, centred)
        for term in terms.parts
    )
    return terms._replace(terms=tuple(shared))


class _SharedRecord(Wrapper):
    """A signal that always draws so many `samples`, so that any samplers share its records."""

    samples: int = static()
    centred: bool = static()  # whether a shorter record is their middle, as between guards

    def _scratch(self, samples: int) -> int:
        return self.samples + sum(part._scratch(self.samples) for part in signals_in(self.signal))

    def _draw(self, key: PRNGKeyArray, samples: int) -> Inexact[Array, "samples"]:
        record = self.signal._record(key, max(samples, self.samples))
        first = (len(record) - samples) // 2 if self.centred else 0
        return record[first : first + samples]

    def _may_reach_edge(self) -> bool:
        return self.signal._may_reach_edge() and not self.signal._overridden

    def _draw_at(self, schedule: Schedule) -> SignalDraw | None:
        return self.signal._draw_at(schedule)

    def lines(self) -> Spikes:
        return self.signal.lines()

    def __repr__(self) -> str:
        return repr(self.signal)
