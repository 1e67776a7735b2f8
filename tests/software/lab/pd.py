"""A PD controller as a class, and as a program. `pd.c` does the same arithmetic."""

import ctypes
import json
import math
import os
import socket
import sys
import time


def numbers(value):
    if isinstance(value, dict | list):
        for each in value.values() if isinstance(value, dict) else value:
            yield from numbers(each)
    else:
        yield len(value) if isinstance(value, str) else value


def digest(message):
    """It changes with any field, and with their order."""
    total = 0.0
    for number in numbers(message):
        total = 0.99 * total + number
    return total


def segfault():
    print("about to fall over")
    ctypes.string_at(0)


def loop():
    while True:
        pass


def flood():
    while True:
        print("x" * 1000)


class Pd:
    """From the tick `at`, it runs the code `do`, which may change `outputs`."""

    def start(self, config):
        self.config, self.options = config, config["options"]
        exec(self.options.get("start", ""))

    def step(self, inputs):
        config, kp = self.config, self.options.get("kp", 1.0)
        q, r = inputs["estimate_xyzw"], inputs[self.options.get("follow", "goal_xyzw")]
        wheels = [0.0] * len(config["wheels"])
        for i in range(3):
            j, k = (i + 1) % 3, (i + 2) % 3
            error = r[3] * q[i] - q[3] * r[i] - (r[j] * q[k] - r[k] * q[j])
            error = max(-0.08, min(0.08, error))
            torque = config["inertia_kg_m2"][i][i] * (2 * kp * error + 2 * inputs["rate_rad_s"][i])
            for n, wheel in enumerate(config["wheels"]):
                wheels[n] += 0.75 * wheel["axis"][i] * torque
        outputs = {
            "tick": inputs["tick"],
            "wheel_torque_nm": wheels,
            "estimate_xyzw": q,
            "telemetry": {"inputs": digest(inputs), "config": digest(config)},
        }
        if inputs["tick"] >= self.options.get("at", 0):
            names = {"math": math, "os": os, "sys": sys, "time": time, **globals(), **locals()}
            exec(self.options.get("do", ""), names)
        return outputs

    def stop(self):
        exec(self.options.get("stop", ""))


if __name__ == "__main__":
    host, port = os.environ["HIL_ADDRESS"].split(":")
    harness = socket.create_connection((host, int(port)))
    harness.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    lines, software = harness.makefile(), Pd()
    greeting = {"token": os.environ["HIL_TOKEN"], "interface": 1}
    harness.sendall(json.dumps(greeting).encode() + b"\n")
    software.start(json.loads(lines.readline()))
    for line in lines:
        harness.sendall(json.dumps(software.step(json.loads(line))).encode() + b"\r\n")
    software.stop()
