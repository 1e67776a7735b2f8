import math
import random

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from firmware_iface import natnet
from firmware_iface.natnet import Message
from hil.config.bench import parse_bench
from hil.config.faults import Fault
from hil.config.wiring import wire_up
from hil.errors import BadKeyError
from tests.sensor_benches import capture, harness, natnet_bench
from tests.support import merged
from tests.wire import scripted

Y_UP, Z_UP = (natnet.encode(Message(3, bytes([axis, 0, 0, 0]))) for axis in (1, 2))


def server(version=(4, 1), multicast=""):
    info = natnet.Server("Motive", (3, 1), version, 1000, 1511, multicast)
    return natnet.encode(natnet.pack_server(info))


def frame(sent=5000, exposed=None, xyzw=(0, 0, 0.6, 0.8), tracked=True, ident=2, version=(4, 1)):
    bodies = (
        natnet.Body(7, (0, 0, 0), (1, 0, 0, 0), True),
        natnet.Body(ident, (0, 0, 0), xyzw, tracked),
    )
    exposed = sent - 20 if exposed is None else exposed
    return natnet.encode(natnet.pack_frame(natnet.Frame(1, bodies, 0, exposed, sent), version))


def hearing(*datagrams, **options):
    tracker, link = scripted("tracker", natnet_bench(**options))
    link.arrive(*datagrams)
    return tracker, link


@pytest.mark.parametrize(
    ("heard", "diagnosis"),
    [
        ([frame()], "no reply"),
        ([server()], "Motive is live"),
        (
            [server(multicast="239.255.42.99")],
            'multicast = "239.255.42.99" and multicast_port = 1511',
        ),
        ([server((2, 10)), Z_UP, frame()], "speaks NatNet 2.10"),
        ([server((4, 4), "239.255.42.99"), Z_UP, frame()], "set Motive to stream by unicast"),
        ([server(), Z_UP, frame(version=(3, 0))], "not those of NatNet 4.1"),
        ([server(), Z_UP, frame(ident=3)], "body 2 is not streamed; the ids there are: 7, 3"),
        ([server(), frame()], "which axis is up"),
        ([server(), Y_UP, frame()], "streams with y up"),
    ],
)
def test_a_server_that_is_not_ready_says_why(heard, diagnosis):
    tracker, _ = hearing(*heard)
    assert tracker.read() == []
    assert diagnosis in tracker.waiting_for()


@pytest.mark.parametrize(("motive", "version"), [("1.7.2", "2.7"), ("1.9.0", "2.9")])
def test_a_recorded_version_2_server_is_refused_by_name(motive, version):
    tracker, _ = hearing(*(capture(f"natnet2/frame-motive-{motive}-00{n}.bin") for n in (0, 1)))
    assert tracker.read() == []
    assert f"speaks NatNet {version}," in tracker.waiting_for()


def test_a_recorded_version_3_server_gives_its_attitude_and_its_latency():
    info, data = (capture(f"natnet3/{n}_packet_v3.bin") for n in ("serverinfo", "mocapframe"))
    tracker, link = hearing(info, Z_UP, data)
    (sample,) = tracker.read()
    assert sample.attitude_xyzw == pytest.approx(
        (-0.054594, 0.509948, 0.043704, -0.857358), abs=1e-6
    )
    assert link.clock() - sample.time_s == pytest.approx(0.0054, abs=5e-4)
    assert tracker.describe().identity == "Motive 2.1, NatNet 3.0"


def test_y_up_becomes_z_up():
    streamed, upright = Rotation.random(rng=1), Rotation.from_euler("x", 90, degrees=True)
    assert upright.apply([0, 1, 0]) == pytest.approx([0, 0, 1])
    tracker, _ = hearing(server(), Y_UP, frame(xyzw=streamed.as_quat()), up_axis="y")
    read = Rotation.from_quat(tracker.read()[0].attitude_xyzw)
    assert read.approx_equal(upright * streamed * upright.inv(), atol=1e-6)


def test_a_server_that_never_says_which_axis_is_up_is_taken_as_the_bench_has_it():
    tracker, link = hearing(server())
    for count in range(4):
        link.arrive(frame(5000 + 500 * count))
        samples = tracker.read()
        link.clock.sleep(0.5)
    assert len(samples) == 1
    assert "does not say" in tracker.describe().settings[0]


def test_a_lost_body_or_no_attitude_is_not_valid_and_either_sign_is():
    """ros_vrpn_client pull 29: streams flip between q and -q."""
    poses = [(0, 0, -0.6, -0.8), (0, 0, 0, 0), (math.nan,) * 4]
    frames = [frame(5001 + count, xyzw=xyzw) for count, xyzw in enumerate(poses)]
    tracker, _ = hearing(server(), Z_UP, frame(tracked=False), *frames)
    assert [sample.valid for sample in tracker.read()] == [False, True, False, False]


@pytest.mark.parametrize(
    ("exposed", "age_s"), [(4970, 0.03), (0, 0.006), (5001, 0.006), (1, 0.006)]
)
def test_latency_is_the_frames_own_unless_it_has_none(exposed, age_s):
    tracker, link = hearing(server(), Z_UP, frame(5000, exposed))
    assert link.clock() - tracker.read()[0].time_s == pytest.approx(age_s)


def test_repeated_and_overtaken_frames_are_dropped_but_a_restart_is_followed():
    tracker, link = hearing(server(), Z_UP)
    for sent in (5000, 5000, 5020, 5010, 5040, 100):
        link.arrive(frame(sent))
        link.clock.sleep(0.01)
    times_s = [sample.time_s - 1000 for sample in tracker.read()]
    assert times_s == pytest.approx([-0.02, 0, 0.02, 0.03], abs=1e-4)


def test_junk_is_counted_and_the_next_frame_is_read():
    rng = random.Random(1)
    junk = [natnet.encode(Message(7, rng.randbytes(size))) for size in range(200)]
    tracker, _ = hearing(
        server(), Z_UP, *junk, b"", frame()[:-1], natnet.encode(Message(1)), frame()
    )
    assert (len(tracker.read()), tracker.describe().bad_frames) == (1, 203)


@pytest.mark.parametrize("version", [(3, 0), (4, 1)])
def test_keep_alives_keep_the_stream_and_it_connects_again_once_forgotten(stack, version):
    rig = harness(stack, natnet_bench(), "tracker")
    motive = rig.emulator.devices["tracker"]
    motive.server = motive.server._replace(version=version)
    rig.come_up()
    assert len(rig.run(6.0)) == pytest.approx(720, abs=1)
    rig.wait(5.1)
    rig.link.pump()
    rig.link._queues[0].clear()
    rig.wait(0.1)
    assert rig.run(0.02) == []
    assert len(rig.run(0.5)) > 50


def test_damage_on_the_network_and_an_unplugged_cable_only_lose_frames(stack):
    faults = [Fault(0, "tracker", "corrupt", 1.0, 0.5), Fault(1.0, "mocap", "unplugged", 1.0)]
    rig = harness(stack, natnet_bench(), "tracker", faults)
    rig.come_up()
    rig.start_faults()
    damaged, unplugged, after = rig.run(1.02), rig.run(0.96), rig.run(1.0)
    assert (30 < len(damaged) < 90, unplugged, len(after) > 100) == (True, [], True)
    attitudes = Rotation.from_quat([sample.attitude_xyzw for sample in damaged])
    assert np.degrees((attitudes[:-1].inv() * attitudes[1:]).magnitude()).max() < 0.3


def test_two_bodies_share_a_link_but_not_an_id(stack):
    bench = natnet_bench()
    bench["trackers"].append(merged(bench["trackers"][0], {"name": "other"}))
    with pytest.raises(BadKeyError, match="duplicate node id 2"):
        wire_up(parse_bench(bench), 50)
    bench["trackers"][1]["device"]["body"] = 3
    rig = harness(stack, bench, "other")
    rig.come_up()
    assert len(rig.run(0.5)) == pytest.approx(60, abs=1)


def motive_with(stack, version):
    rig = harness(stack, natnet_bench(), "tracker")
    motive = rig.emulator.devices["tracker"]
    motive.server = motive.server._replace(version=version)
    return rig, motive


@pytest.mark.parametrize(
    ("version", "read_as"), [((4, 2), "4.2"), ((4, 3), "4.3"), ((4, 4), "4.1"), ((5, 0), "4.1")]
)
def test_current_servers_are_read_and_later_ones_are_asked_for_4_1(stack, version, read_as):
    rig, _ = motive_with(stack, version)
    rig.come_up()
    assert len(rig.run(1.0)) == pytest.approx(120, abs=1)
    assert rig.driver.describe().identity.endswith(read_as)


def test_a_later_server_is_not_read_until_it_confirms_the_version():
    tracker, link = hearing(server((4, 4)), Y_UP, frame())
    assert tracker.read() == []
    assert [sent[4:] for sent in link.sent[:2]] == [b"Bitstream,4.1.0\0", b"Bitstream\0"]
    link.arrive(natnet.encode(Message(3, b"Bitstream,4.4.0.0\0")), Z_UP, frame())
    assert tracker.read() == []
    assert "has not agreed to send 4.1" in tracker.waiting_for()
    link.arrive(natnet.encode(Message(3, b"Bitstream,4.1.0.0\0")), Z_UP, frame())
    assert len(tracker.read()) == 1
    link.arrive(server((4, 4)), Z_UP, frame(5010))  # a new connection starts in its own version
    assert tracker.read() == []


def test_a_take_that_plays_in_edit_mode_is_no_attitude(stack):
    rig, motive = motive_with(stack, (4, 1))
    rig.come_up()
    motive.editing = True
    assert {sample.valid for sample in rig.run(0.2)} == {False}
    assert "Edit mode" in rig.driver.waiting_for()
    motive.editing = False
    assert {sample.valid for sample in rig.run(0.2)} == {True}
    assert rig.driver.waiting_for() == ""


def test_an_up_axis_that_is_changed_in_a_run_stops_the_fixes(stack):
    rig, motive = motive_with(stack, (4, 1))
    rig.come_up()
    motive.up_axis = "y"
    rig.run(0.56)
    assert rig.run(1.5) == []
    assert "streams with y up" in rig.driver.waiting_for()


def test_after_a_restart_no_fix_is_given_until_the_up_axis_is_known_again():
    tracker, link = hearing(server(), Z_UP, frame())
    assert len(tracker.read()) == 1
    link.arrive(server(), frame(100), Y_UP, frame(110))
    assert tracker.read() == []
