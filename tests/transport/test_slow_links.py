"""`emulate.link_mbit`."""

import torch

from decoupled.checkpoint.folder import RunFolder
from decoupled.pipeline import messages as m
from decoupled.transport import emulation
from decoupled.transport.codec import Envelope
from tests.helpers import bits, small


def test_messages_queue_on_their_own_link_and_arrive_when_due(monkeypatch):
    now = 100.0
    monkeypatch.setattr(emulation.time, "time", lambda: now)
    links = emulation.SlowLinks(small(emulate__link_mbit=8, emulate__link_ms=250).emulate)
    megabyte, none = m.Norms(0, torch.zeros(250_000)), m.Mark(0)
    sent = [(1, megabyte), (1, megabyte), (1, none), (2, megabyte)]
    due = [links.due(peer, message) for peer, message in sent]
    assert due == [101.25, 102.25, 102.25, 101.25]
    for number, when in enumerate(due):
        links.hold(Envelope(number, when, none))
    assert links.wait() == 1.25
    now = 200.0
    assert links.wait() == 0 and [links.release().sender for _ in due] == [0, 3, 1, 2]
    assert links.wait() is None and links.due(1, megabyte) == 201.25


def test_a_run_cannot_beat_its_links_bandwidth(tmp_path):
    config = small(runtime__kind="zmq", emulate__link_mbit=0.8, task__eval_samples=1)
    assert bits(config, folder=tmp_path) == bits(small())
    images = config.steps * config.task.batch * 64 * 4  # bytes, to the first group
    assert RunFolder(tmp_path).metrics()[-1]["seconds"] > images / 1e5
