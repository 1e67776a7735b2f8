"""Four ODrives, the IMU and the tracker at 200 Hz over their wire protocols, for a long time."""

from __future__ import annotations

import argparse
import contextlib
import json
import tempfile
import time
from pathlib import Path

import numpy as np
import tomlkit

from firmware_iface import odrive
from hil.config.setup import bundled
from hil.executive.scenario_file import load_setup
from hil.ground import Subscriber
from hil.runtime.replay import recorded_ticks
from hil.runtime.served_bench import relinked
from hil.telemetry.recording import Recording
from tests.processes import Commands, free_endpoint
from tests.watched import EmulatorThread

LEG_S = 40


def write_scenario(folder: Path, seconds: float) -> Path:
    """To and fro round the Sun."""
    scenario = tomlkit.parse(bundled("scenario")["sun-avoidance"].read_text()).unwrap()
    there = {**scenario["steps"][0], "guidance": "min-time"}
    ends, hold = (there, {**there, "to": scenario["initial"]}), {"do": "hold", "duration_s": 9}
    steps = [step for leg in range(round(seconds / LEG_S)) for step in (ends[leg % 2], hold)]
    (folder / "s.toml").write_text(tomlkit.dumps(scenario | {"rate_hz": 200, "steps": steps}))
    return folder / "s.toml"


def memory_mb(pid: int) -> float:
    return int(Path(f"/proc/{pid}/statm").read_text().split()[1]) * 4096 / 1e6


def soak(commands: Commands, seconds: float) -> None:
    endpoint, heard, memories = free_endpoint(), 0, []
    with Subscriber(endpoint) as stream:
        scenario = write_scenario(commands.folder, seconds)
        run, look_s = commands.run(scenario, "--backend", "emulated", endpoint=endpoint), 60.0
        while (received := stream.receive(1.0)) or run.poll() is None:
            if received and received[0] == "state":
                heard += 1
                if received[1]["t_s"] > look_s and received[1]["step"] >= 0:
                    look_s += 10
                    pids = {"supervisor": run.pid, **run.children()}
                    memories.append({role: memory_mb(pid) for role, pid in pids.items()})
    result = json.loads((commands.folder / "out/result.json").read_text())
    troubles = [
        e["text"] for e in result["events"] if e["kind"] in ("fault", "degraded", "warning")
    ]
    print(f"{result['verdict']} after {result['duration_s']:.0f} s; troubles: {troubles}")
    print(f"heard {heard} of {result['ticks']} states, and lost {stream.lost} messages of any kind")
    print(result["timing"])
    for role in memories[0] if memories else ():
        print(f"{role}: {memories[0][role]:.1f} MB at 60 s, {memories[-1][role]:.1f} at the end")


def latency(commands: Commands) -> None:
    """On the emulator's side of the wires, for the torque of the first tick that had the sample."""
    scenario, sent_s, got_s = write_scenario(commands.folder, LEG_S), [], []
    thread = EmulatorThread(setup := load_setup(str(scenario)))
    line, drive = thread.emulator.lines["imu"], thread.emulator.devices["rw4"]
    send, receive = line.write, drive.receive

    def sending(data: bytes) -> None:
        sent_s.append(time.monotonic())
        send(data)

    def receiving(frame, now_s: float) -> None:
        if frame.can_id == odrive.can_id(setup.bench.wheels[3].device["node"], odrive.SET_TORQUE):
            got_s.append(time.monotonic())
        receive(frame, now_s)

    line.write, drive.receive = sending, receiving
    with thread:
        (commands.folder / "served.toml").write_text(relinked(setup, thread.emulator.links))
        run = commands.run(scenario, "--bench", "served.toml", "--backend", "hardware", "--arm")
        assert run.wait() == 0, run.output
    ticks_s = np.array(
        [t.now_s for t in recorded_ticks(Recording(commands.folder / "out")) if len(t.gyro)]
    )
    samples_s = np.array([s for s in sent_s if got_s[100] < s < got_s[-100]])
    read_s = ticks_s[np.searchsorted(ticks_s, samples_s)]
    torque_s = np.array(got_s)[np.searchsorted(got_s, read_s)]
    for words, since_s in (("gyro's bytes", samples_s), ("tick's read", read_s)):
        p50, p99 = 1e3 * np.percentile(torque_s - since_s, [50, 99])
        print(f"from the {words} to the last wheel's torque: median {p50:.2f} ms, p99 {p99:.2f} ms")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=600)
    options = parser.parse_args()
    for part in (latency, lambda commands: soak(commands, options.seconds)):
        with contextlib.ExitStack() as stack:
            commands = Commands(Path(stack.enter_context(tempfile.TemporaryDirectory())))
            stack.callback(commands.end_all)
            part(commands)


if __name__ == "__main__":
    main()
