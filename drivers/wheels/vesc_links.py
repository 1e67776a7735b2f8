"""The two ways to reach a VESC, behind one interface."""

from __future__ import annotations

from collections.abc import Iterator

from firmware_iface import vesc
from hil.ports import CanFrame, CanLink, SerialLink

Received = tuple[float, bytes | int]  # when; a packet, or the electrical rpm of a status message


class OverUart:
    values_request = vesc.ASK_VALUES
    name, checks = "the VESC", "its power, that its UART app is on, and the baud rate"

    def __init__(self, link: SerialLink) -> None:
        self._link, self._arrivals = link, link.listen()
        self.parser = vesc.Parser()

    def ask(self, packet: bytes) -> None:
        self._link.send(vesc.encode(packet))

    def set(self, command: int, value: int) -> None:
        self.ask(vesc.pack_setting(command, value))

    def receive(self) -> Iterator[Received]:
        while self._arrivals:
            time_s, data = self._arrivals.popleft()
            yield from ((time_s, packet) for packet in self.parser.feed(data))


class OverCan:
    """The pieces of a reply do not name their sender, so each drive replies to an id of its own."""

    values_request = vesc.ASK_SOME_VALUES
    checks = "its power, its id, that its CAN mode is VESC, and the bitrate"

    def __init__(self, link: CanLink, node: int, reply_node: int) -> None:
        self._link, self._node, self._reply_node = link, node, reply_node
        self.name = f"node {node}"
        self._status_id = vesc.can_id(vesc.CAN_STATUS, node)
        self._frames = link.listen([self._status_id, *vesc.packet_ids(reply_node)], True)
        self.parser = vesc.Assembler(node)

    def ask(self, packet: bytes) -> None:
        for frame in vesc.packet_frames(self._node, self._reply_node, vesc.ASKING, packet):
            self._link.send(CanFrame(*frame, extended=True))

    def set(self, command: int, value: int) -> None:
        self._link.send(CanFrame(*vesc.setting_frame(self._node, command, value), extended=True))

    def receive(self) -> Iterator[Received]:
        while self._frames:
            time_s, frame = self._frames.popleft()
            if frame.can_id != self._status_id:
                if packet := self.parser.feed((frame.can_id, frame.data)):
                    yield time_s, packet
            elif (erpm := vesc.erpm_in_status(frame.data)) is not None:
                yield time_s, erpm
            else:
                self.parser.bad_frames += 1
