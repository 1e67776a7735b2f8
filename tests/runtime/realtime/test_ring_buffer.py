import random

import msgpack

from hil.runtime.realtime import ring_buffer as feed
from hil.runtime.realtime.ring_buffer import RingReader, RingWriter


def ring(size=256, count=0):
    memory = bytearray(feed.SIZE - feed.RING_BYTES + size)
    counts = memoryview(memory)[size:].cast("I")
    counts[feed._WRITTEN] = counts[feed._READ] = count
    return memory, RingWriter(memory), RingReader(memory)


def heard(reader):
    return [(topic, msgpack.unpackb(payload)) for topic, payload in reader.messages()]


def test_messages_come_whole_and_in_order_through_both_wraps():
    _, writer, reader = ring(count=2**32 - 5000)
    draw = random.Random(0)
    for seq in range(500):
        sent = [
            (draw.choice(["state", "event"]), {"seq": seq, "text": "x" * draw.randrange(55)})
            for _ in range(3)
        ]
        for message in sent:
            writer.send(*message)
        assert heard(reader) == sent


def test_a_full_ring_drops_the_newest_and_recovers():
    _, writer, reader = ring()
    for seq in range(100):
        writer.send("state", {"seq": seq})
    assert [message["seq"] for _, message in heard(reader)] == list(range(256 // 15))
    writer.send("state", {"seq": 100})
    assert heard(reader) == [("state", {"seq": 100})]


def test_a_message_that_is_not_yet_all_visible_is_read_later():
    memory, writer, reader = ring()
    writer.send("state", {"seq": 7})
    for start in (0, 14):
        whole, memory[start:15] = memory[start:15], bytes(15 - start)
        assert heard(reader) == []
        memory[start:15] = whole
    assert heard(reader) == [("state", {"seq": 7})]
