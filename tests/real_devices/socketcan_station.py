"""What runs in the guest: the real link, and the other end of its bus, at the tests' call."""

import contextlib
import fcntl
import os
import socket
import struct
import subprocess
import sys
import termios
import threading
import time
import tty
from multiprocessing.connection import Connection

import can
from hil.bundled.drivers.emulator.real_lines import RealLine
from hil.bundled.drivers.links.can_link import PythonCanLink

from hil.ports import CanFrame

N_SLCAN = 17
SO_RCVBUFFORCE = 33


class Adapter:
    """A pty under the kernel's slcan driver, which makes a true CAN interface of it."""

    def __init__(self):
        self.fd, self._host_fd = os.openpty()
        tty.setraw(self._host_fd)
        fcntl.ioctl(self._host_fd, termios.TIOCSETD, struct.pack("i", N_SLCAN))
        self.heard = b""
        self._reader = threading.Thread(target=self._read)
        self._reader.start()

    def _read(self):
        with contextlib.suppress(OSError):  # the hang-up
            while data := os.read(self.fd, 4096):
                self.heard += data

    def close(self):
        os.close(self._host_fd)
        self._reader.join()
        os.close(self.fd)


class Station:
    def __init__(self):
        self._link = self._peer = self._adapter = None
        self._queues, self._now_s = [], 0.0

    def reset(self):
        self.close()
        self.unplug_adapter()
        if self._peer:
            self._peer.shutdown()
        for _, name in socket.if_nameindex():
            if name != "lo" and name != "far":  # that one goes with its pair
                self.shell(f"ip link delete {name}")
        self.__init__()

    def shell(self, command):
        done = subprocess.run(["sh", "-ec", command], capture_output=True, text=True)
        if done.returncode:
            raise RuntimeError(f"{command}: {done.stderr}")
        return done.stdout

    def wait(self, seconds):
        time.sleep(seconds)

    def set_clock(self, now_s):
        """None makes it the guest's own."""
        self._now_s = now_s

    def clock(self):
        return time.monotonic() if self._now_s is None else self._now_s

    def step_wall_clock(self, seconds):
        time.clock_settime(time.CLOCK_REALTIME, time.time() + seconds)

    def open(self, spec):
        self._link, self._queues = PythonCanLink(spec, self.clock), []

    def serve(self, spec):
        """The emulator's end, in place of the host's link."""
        self._link = RealLine("can0", spec, "nowhere", self.clock)

    def served_receive(self):
        return self._link.receive()

    def served_write(self, frame):
        self._link.write(frame)

    def listen(self, can_ids, extended=None):
        self._queues.append(self._link.listen(can_ids, extended))

    def pump(self):
        """Returns what each listener got."""
        self._link.pump()
        return [[queue.popleft() for _ in range(len(queue))] for queue in self._queues]

    def send(self, *frames):
        for frame in frames:
            self._link.send(frame)

    def describe(self):
        return self._link.describe()

    def close(self):
        if self._link:
            self._link.close()
        self._link = None

    def open_peer(self, channel):
        self._peer = can.Bus(channel, "socketcan", ignore_config=True, fd=True)
        self._peer.socket.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 1 << 22)

    def peer_send(self, *frames):
        for frame in frames:
            self._peer.send(
                can.Message(
                    arbitration_id=frame.can_id,
                    data=frame.data,
                    is_extended_id=frame.extended,
                    is_remote_frame=frame.remote,
                    is_fd=frame.fd,
                )
            )

    def peer_receive(self, patience_s=0):
        return [
            CanFrame(m.arbitration_id, bytes(m.data), m.is_extended_id, m.is_remote_frame, m.is_fd)
            for m in iter(lambda: self._peer.recv(patience_s), None)
        ]

    def peer_send_error(self, classes, data):
        self._peer.socket.send(struct.pack("=IB3x8s", socket.CAN_ERR_FLAG | classes, 8, data))

    def plug_in_adapter(self):
        self._adapter = Adapter()

    def unplug_adapter(self):
        if self._adapter:
            self._adapter.close()
        self._adapter = None

    def adapter_says(self, data):
        """Returns once the kernel has made a frame of each line."""
        with can.Bus("can0", "socketcan", ignore_config=True) as witness:
            for line in data.splitlines(keepends=True):
                os.write(self._adapter.fd, line)
                assert witness.recv(20), line

    def adapter_hears(self, data):
        until_s = time.monotonic() + 20
        while data not in self._adapter.heard and time.monotonic() < until_s:
            time.sleep(0.01)
        return data in self._adapter.heard


def serve(port):
    station, connection = Station(), Connection(os.open(port, os.O_RDWR))
    connection.send("ready")
    while True:
        method, arguments = connection.recv()
        try:
            result = getattr(station, method)(*arguments)
        except Exception as error:
            result = error
        connection.send(result)


if __name__ == "__main__":
    serve(sys.argv[1])
