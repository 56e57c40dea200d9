"""The numbered stream, on simulated paths."""

import heapq
import itertools
import random

import pytest

from decoupled.transport.codec import MalformedError
from decoupled.transport.zeromq.stream import Stream


def exchange(data, transit, tick=0.01):
    """Send `data[k]` from end k. `transit(end, now, size)` gives a packet's times of arrival.
    Returns the ends, what each received, the bytes that each sent, and the time taken."""
    ends, got, sent = [Stream(), Stream()], [bytearray(), bytearray()], [0, 0]
    under_way, serial = [], itertools.count()
    for end, own in zip(ends, data, strict=True):
        end.write([own[:7], b"", own[7:]])
    for turn in range(100_000):
        now = turn * tick
        while under_way and under_way[0][0] <= now:
            _, _, k, packet = heapq.heappop(under_way)
            got[k] += ends[k].read(memoryview(packet), now + 1000 * k)  # their clocks differ
        if all(end.acknowledged == end.written for end in ends):
            return ends, got, sent, now
        for k, end in enumerate(ends):
            for parts in end.packets(now + 1000 * k, at_least_one=turn % 25 == 0):
                sent[k] += len(packet := b"".join(parts))
                for when in transit(k, now, len(packet)):
                    heapq.heappush(under_way, (when, next(serial), 1 - k, packet))
    raise AssertionError("the stream is stuck")


@pytest.mark.parametrize("seed", range(20))
def test_bytes_arrive_once_and_in_order_though_packets_are_lost_repeated_or_overtaken(seed):
    draws = random.Random(seed)
    data = [draws.randbytes(draws.randrange(600_000)) for _ in range(2)]

    def transit(end, now, size):
        (copies,) = draws.choices([0, 1, 2], [1, 12, 1])
        return [now + 0.05 + 0.3 * draws.random() * (draws.random() < 0.05) for _ in range(copies)]

    assert exchange(data, transit)[1] == data[::-1]


def test_a_lost_last_packet_is_sent_again_and_only_once():
    lost = []

    def transit(end, now, size):
        if size > 1000 and not lost:
            lost.append(size)
            return []
        return [now + 0.4]

    _, got, sent, _ = exchange([bytes(10_000), b""], transit)
    assert len(got[1]) == 10_000 and 20_000 < sent[0] < 21_000


@pytest.mark.parametrize(("rate", "delay"), [(1e5, 0.05), (1e6, 0.3), (2e7, 0.05)])
def test_the_window_fills_a_link_and_keeps_its_queue_short(rate, delay):
    free_at, queues = [0.0, 0.0], []

    def transit(end, now, size):
        free_at[end] = max(now, free_at[end]) + size / rate
        queues.extend([free_at[end] - now] * (now > 5))
        return [free_at[end] + delay]

    seconds = 20 if rate < 1e7 else 6
    ends, _, _, taken = exchange([bytes(int(rate * seconds)), b""], transit)
    assert taken < 1.05 * seconds + 8 * delay and max(queues) < 1.5
    assert ends[1].round_trip == pytest.approx(2 * delay, abs=0.35)


def test_the_round_trip_leaves_out_the_time_for_which_an_answer_waited():
    ends = exchange([bytes(10), b""], lambda end, now, size: [now + 0.3])[0]
    assert ends[0].round_trip == pytest.approx(0.6, abs=0.025)


def test_a_packet_that_cannot_be_true_is_refused():
    a, b = Stream(), Stream()
    a.write([b"abc"])
    b.read(memoryview(b"".join(next(a.packets(0, at_least_one=False)))), 0)
    answer = memoryview(b"".join(next(b.packets(0, at_least_one=True))))
    for packet in (answer, answer[:9]):
        with pytest.raises(MalformedError):
            Stream().read(packet, 0)
