"""Benches of moteus and DBC wheels, and a check that the supervisor can idle them."""

import threading
import time

from hil.bundled.drivers.emulator.server import Emulator
from msgspec import structs

from hil.config.wiring import open_link, wire_up
from hil.safety.failsafe import Failsafe
from tests.support import DATA, bench_data, make_setup, merged

FD = {"links": {"can0": {"data_bitrate": 5_000_000}}}
ENABLED_BY_COMMAND = {
    "file": str(DATA / "wheel.dbc"),
    "command": {
        "message": "Drive",
        "signal": "Torque",
        "unit": "mNm",
        "fixed": {"Enable": 1},
        "counter": "Count",
    },
    "feedback": {"message": "Status", "signal": "Speed", "unit": "rpm"},
    "idle": [{"message": "Drive", "fixed": {"Enable": 0}}],
    "state": {"message": "Status", "signal": "Mode", "armed": ["Running"]},
    "fault": {"message": "Status", "signal": "Error", "ok": ["None"], "timeout": "Lonely"},
    "watchdog_s": 0.2,
}


def moteuses(command="torque", **options):
    device = {"driver": "moteus", "firmware": None, **options}
    return bench_data(FD, each_wheel={"command": command, "device": device})


def dbc_wheels(changes=None, *, base=ENABLED_BY_COMMAND, command="torque", stride=1):
    data = bench_data(FD, each_wheel={"command": command})
    for index, wheel in enumerate(data["wheels"]):
        device = {"driver": "dbc", "link": "can0", "id_offset": index * stride, **base}
        wheel["device"] = merged(device, changes)
    return data


def armed_before_and_after_a_takeover(data):
    """Give watchdogs over 5 s, where the emulator's clock stops, so that none does the work."""
    setup, done, now_s = make_setup(bench=data), threading.Event(), [0.0]
    emulator = Emulator(setup.bench, setup.scenario, lambda: now_s[0])
    bench = structs.replace(setup.bench, links=emulator.links)
    wires, link = wire_up(bench, 100), open_link(bench, "can0", lambda: now_s[0])
    wheels = [wire.connect(link, lambda: now_s[0]) for wire in wires[:4]]
    for _ in range(60):
        now_s[0] += 0.01
        emulator.step()
        link.pump()
        for wheel in wheels:
            wheel.read()
            wheel.arm()
    emulator.step()
    link.close()
    before = [wheel.read().armed for wheel in emulator.simulation.wheels]

    def serve():
        while not done.is_set():
            now_s[0] = min(now_s[0] + 0.002, 5.0)
            emulator.step()
            time.sleep(0.002)

    server = threading.Thread(target=serve)
    server.start()
    try:
        assert Failsafe(bench, wires).idle_wheels() == []
    finally:
        done.set()
        server.join()
        emulator.close()
    return before, [wheel.read().armed for wheel in emulator.simulation.wheels]
