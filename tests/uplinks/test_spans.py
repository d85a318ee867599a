from hypothesis import given
from hypothesis import strategies as st

from gateway.uplinks.spans import ENDLESS, SPAN_LIMIT, Spans, runs_of

SEQ = st.integers(1, 40)


@given(st.lists(st.tuples(st.booleans(), SEQ, SEQ)))
def test_spans_behave_as_a_set_of_numbers(changes):
    spans, numbers = Spans(), set()
    for adds, *ends in changes:
        first, last = sorted(ends)
        (spans.add if adds else spans.remove)(first, last)
        (numbers.update if adds else numbers.difference_update)(range(first, last + 1))
    assert list(spans) == list(runs_of(sorted(numbers)))
    assert {seq for seq in range(42) if seq in spans} == numbers


def test_too_many_holes_are_closed_and_nothing_owed_is_forgotten():
    spans = Spans([(1, ENDLESS)])
    for seq in range(2, 2000, 2):
        spans.remove(seq, seq)
    assert len(list(spans)) == SPAN_LIMIT
    assert all(seq in spans for seq in range(1, 2001, 2))
