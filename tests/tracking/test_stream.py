import pickle

from hypothesis import given, settings
from hypothesis import strategies as st

from fourwire.tracking.stream import Arrival, Stream


def play(rows, meters="AB", lateness_s=0, wait_s=None):
    """`rows` are (seconds, channel, value). Gives the batches, the events and the stream."""
    stream, batches = Stream(meters, lateness_s, wait_s), []
    for row, (seconds, channel, value) in enumerate(rows):
        batches += stream.add(Arrival(seconds, seconds, channel, value, 1.0, row))
    batches += stream.flush()
    return batches, [(x.time, x.meter, x.event) for x in stream.events], stream


def contents(batches):
    return [(x.time, sorted(arrival.value for arrival in x.arrivals)) for x in batches]


def test_estimates_are_due_once_every_meter_has_reported():
    batches, events, _ = play([(0, 0, 1), (5, 0, 2), (9, 1, 3), (12, 0, 4)])
    assert [x.is_due for x in batches] == [False, False, True, True] and not events


def test_repeats_count_once_and_the_first_value_stands():
    batches, events, _ = play([(0, 0, 1), (0, 0, 1), (0, 0, 7), (5, 1, 2), (0, 0, 1)])
    assert contents(batches) == [(0, [1]), (5, [2])]
    assert [x[2] for x in events] == ["repeated", "conflicting", "repeated"]


def test_a_late_reading_joins_the_next_time_unless_a_newer_one_is_known():
    batches, events, _ = play([(0, 0, 1), (10, 0, 2), (20, 0, 3), (5, 1, 4), (6, 0, 5)])
    assert contents(batches) == [(0, [1]), (10, [2]), (20, [3, 4])]
    assert events == [(5, "B", "late"), (6, "A", "superseded")]


def test_within_the_lateness_rows_are_put_in_order():
    batches, events, _ = play([(0, 0, 1), (10, 0, 2), (5, 1, 3), (40, 1, 4)], lateness_s=15)
    assert contents(batches) == [(0, [1]), (5, [3]), (10, [2]), (40, [4])]
    assert events == [(5, "B", "out_of_order")]


def test_one_wrong_clock_does_not_stop_the_stream():
    batches, _, _ = play([(0, 0, 1), (1e9, 1, 2), (10, 0, 3), (20, 0, 4)])
    assert [x.time for x in batches] == [0, 10, 20, 1e9]


def test_a_meter_falls_silent_and_resumes():
    rows = [(t, k, 0) for t in range(0, 200, 10) for k in (0, 1) if k == 0 or not 50 < t < 150]
    batches, events, _ = play(rows)
    assert events == [(90, "B", "silent"), (150, "B", "resumed")]
    assert [x.time for x in batches if x.silent_meters] == list(range(90, 150, 10))


def test_a_meter_that_never_reports_is_not_awaited_for_ever():
    rows = [(t, k, 0) for t in range(0, 100, 10) for k in (0, 1)]
    for wait_s, first in ((None, 20), (55, 60)):
        batches, events, _ = play(rows, "ABC", wait_s=wait_s)
        assert next(x.time for x in batches if x.is_due) == first
        assert events == [(first, "C", "silent")]


def test_memory_does_not_grow():
    short, long = (play([(t + 0.5, t % 2, 0.5) for t in range(n)])[2] for n in (300, 1500))
    assert len(pickle.dumps(long)) == len(pickle.dumps(short))


@settings(max_examples=60, deadline=None)
@given(st.lists(st.tuples(st.integers(0, 12), st.integers(0, 1), st.integers(0, 1)), max_size=25))
def test_every_row_is_used_once_or_reported(rows):
    batches, _, stream = play(rows, lateness_s=2)
    used = [arrival.row for batch in batches for arrival in batch.arrivals]
    assert len(used) == len(set(used))
    assert {*used, *(x.row for x in stream.events)} - {None} == set(range(len(rows)))
    assert [x.time for x in batches] == sorted({x.time for x in batches})
