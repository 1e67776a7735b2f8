import io

import numpy as np
import pytest
from mcap.writer import CompressionType, IndexType, Writer

from hil.telemetry.mcap_writer import McapWriter


@pytest.mark.parametrize("count", [0, 1, 3000])
@pytest.mark.parametrize("compression", ["lz4", "zstd"])
def test_it_writes_the_same_bytes_as_the_mcap_library(compression, count):
    random, files = np.random.default_rng(count), (io.BytesIO(), io.BytesIO())
    ours = McapWriter(files[0], "ours 1.0", compression)
    theirs = Writer(
        files[1],
        compression=CompressionType[compression.upper()],
        index_types=IndexType.MESSAGE | IndexType.CHUNK | IndexType.METADATA,
    )
    theirs.start(library="ours 1.0")
    for writer in ours, theirs:
        writer.add_metadata("header", {"name": "3°"})
    for topic in "abc":
        schema = theirs.register_schema(topic.upper(), "jsonschema", b"{}")
        number = theirs.register_channel(topic, "json", schema)
        assert ours.add_channel(topic, topic.upper(), b"{}") == number
    for sequence in range(count):
        channel, late_ns, size = random.integers([1, 0, 0], [4, 5000, 2000]).tolist()
        time_ns, data = 10**18 + 1000 * sequence + late_ns, random.bytes(size)
        ours.add_message(channel, time_ns, sequence, data)
        theirs.add_message(channel, time_ns, data, time_ns, sequence)
        for _ in range(2 * (sequence in (0, 70))):  # the other chunks end when they are full
            ours.end_chunk()
            theirs.flush()
    for writer in ours, theirs:
        writer.add_metadata("result", {})
        writer.finish()
    assert files[0].getvalue() == files[1].getvalue()
