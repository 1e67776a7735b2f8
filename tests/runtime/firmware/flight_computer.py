"""Firmware for the tests, which imports nothing of the harness: three ODrives on an slcan pty.

It turns the body about z in open loop. Its arguments are the pty and what to do.
"""

import os
import signal
import struct
import sys
import time
import tty

SET_STATE, SET_MODE, SET_TORQUE, SET_LIMITS = 0x07, 0x0B, 0x0E, 0x0F
NODES = 1, 2, 3
TURN_NM, HALF_TURN_S = 0.004, 1.0  # on 0.05 kg m^2, this turns the body 4.6 deg


def main(port, deed, *_):
    fd = os.open(port, os.O_RDWR | os.O_NOCTTY | os.O_NONBLOCK)
    tty.setraw(fd)

    def send(node, command, data):
        os.write(fd, b"t%03X%d%s\r" % (node << 5 | command, len(data), data.hex().encode()))

    print("booted with", *sys.argv[3:])
    if deed == "never-arm":
        time.sleep(600)
    os.write(fd, b"S8\rO\r")
    for node in NODES:
        send(node, SET_LIMITS, struct.pack("<ff", 1000, 10))
        send(node, SET_MODE, struct.pack("<II", 1, 1))
        send(node, SET_STATE, struct.pack("<I4x", 8))
    began_s = time.monotonic()
    while True:
        t_s, torque_nm = time.monotonic() - began_s, 0.0
        if deed == "turn" and t_s < 2 * HALF_TURN_S:
            torque_nm = -TURN_NM if t_s < HALF_TURN_S else TURN_NM
        if t_s > 0.5:
            misbehave(deed)
        for node in NODES:
            send(node, SET_TORQUE, struct.pack("<f4x", torque_nm * (node == 3)))
        time.sleep(0.01)


def misbehave(deed):
    if deed == "crash":
        print("about to crash")
        os.kill(os.getpid(), signal.SIGSEGV)
    if deed == "exit":
        sys.exit(0)
    if deed == "hang":
        time.sleep(600)
    while deed == "flood":
        print("chatter " * 100)


if __name__ == "__main__":
    main(*sys.argv[1:])
