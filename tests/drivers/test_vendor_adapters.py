"""The link over python-can's own pcan and gs_usb buses, with the vendors' libraries faked."""

import importlib
import sys
from collections import deque
from types import SimpleNamespace
from unittest.mock import MagicMock

import pytest
from can.interfaces.pcan import basic, pcan
from hil.bundled.drivers.links.can_link import PythonCanLink

from hil.config.bench import CanSpec
from hil.errors import DeviceError
from hil.ports import CanFrame
from tests.support import FakeClock

FRAME = CanFrame(0x29, b"\1")
TIMING = {  # 1 and 5 Mbit/s
    "f_clock_mhz": 80,
    "nom_brp": 1,
    "nom_tseg1": 52,
    "nom_tseg2": 27,
    "nom_sjw": 10,
    "data_brp": 1,
    "data_tseg1": 10,
    "data_tseg2": 5,
    "data_sjw": 5,
}
PCAN_TEXTS = {
    basic.PCAN_ERROR_BUSOFF: b"Bus error: the CAN controller is in bus-off state",
    basic.PCAN_ERROR_QOVERRUN: b"Receive queue was read too late",
    basic.PCAN_ERROR_QXMTFULL: b"Transmit queue is full",
    basic.PCAN_ERROR_ILLHW: b"Hardware handle is invalid",
}


@pytest.fixture
def clock():
    return FakeClock()


@pytest.fixture
def connect(stack, clock):
    def connect(interface, bitrate=1_000_000, data_bitrate=None, **options):
        channel = "PCAN_USBBUS1" if interface == "pcan" else 0
        link = PythonCanLink(CanSpec(interface, channel, bitrate, options, data_bitrate), clock)
        stack.callback(link.close)
        return link

    return connect


@pytest.fixture
def peak(monkeypatch):
    library, ok = MagicMock(), basic.PCAN_ERROR_OK
    for call in (library.Initialize, library.InitializeFD, library.SetValue, library.Write):
        call.return_value = ok
    library.GetValue.return_value = ok, b"4.8.0"
    library.GetErrorText = lambda code, language: (ok, PCAN_TEXTS[code])
    library.Read.return_value = basic.PCAN_ERROR_QRCVEMPTY, None, None
    monkeypatch.setattr(pcan, "PCANBasic", lambda: library)
    return library


class UsbError(OSError):
    pass


@pytest.fixture
def candlelight(monkeypatch):
    device, name = MagicMock(), "can.interfaces.gs_usb"
    device.device_capability.fclk_can, device.waiting = 48_000_000, deque()

    def read(frame, timeout_ms):
        if not device.waiting:
            return False
        vars(frame).update(arbitration_id=0x29, can_dlc=1, data=[1], timestamp=0.0)
        vars(frame).update(is_extended_id=False, is_remote_frame=False, is_error_frame=False)
        frame.echo_id = device.waiting.popleft()
        return True

    device.read = read
    package = MagicMock(GsUsbFrame=SimpleNamespace, GS_USB_NONE_ECHO_ID=0xFFFFFFFF, CAN_MAX_DLC=8)
    package.GsUsb.scan.return_value, package.core.USBError = [device], UsbError
    for fake in ("usb", "gs_usb", "gs_usb.constants", "gs_usb.gs_usb", "gs_usb.gs_usb_frame"):
        monkeypatch.setitem(sys.modules, fake, package)
    importlib.import_module(name)
    yield device
    del sys.modules[name]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, "give whole numbers for f_clock_mhz, nom_brp"),
        ({**TIMING, "data_sjw": "five"}, "give whole numbers for data_sjw in"),
        ({**TIMING, "nom_brp": 2}, "nom_ options give 500000 bit/s, but the bench says 1000000"),
        ({**TIMING, "data_brp": 2}, "data_ options give 2500000 bit/s"),
        ({**TIMING, "nom_brp": 0}, "nom_ options give 0 bit/s"),
    ],
)
def test_pcan_fd_needs_a_timing_that_gives_the_benchs_bitrates(peak, connect, options, words):
    with pytest.raises(DeviceError, match=words):
        connect("pcan", data_bitrate=5_000_000, **options)
    peak.InitializeFD.assert_not_called()


@pytest.mark.parametrize("data_bitrate", [1_000_000, 5_000_000])
@pytest.mark.parametrize("clock_option", [{}, {"f_clock": 80_000_000}])
def test_pcan_fd_opens_with_its_timing(peak, connect, clock_option, data_bitrate):
    connect("pcan", data_bitrate=data_bitrate, **TIMING, **clock_option)
    assert b"data_tseg1=10" in peak.InitializeFD.call_args.args[1]


def test_pcan_is_not_left_to_replace_a_bitrate_that_it_lacks(peak, connect):
    with pytest.raises(DeviceError, match="500000 bit/s in place of 400000"):
        connect("pcan", 400_000)


@pytest.mark.parametrize(
    ("code", "words"),
    [
        (basic.PCAN_ERROR_BUSOFF, "is bus-off; check its wiring"),
        (basic.PCAN_ERROR_QOVERRUN, "cannot receive.*read too late"),
    ],
)
def test_pcans_failures_in_receiving_keep_their_cause(peak, connect, code, words):
    peak.Read.return_value = code, None, None
    with pytest.raises(DeviceError, match=words):
        connect("pcan").pump()


def test_pcans_bus_off_is_not_waited_out(peak, connect):
    peak.Write.return_value = basic.PCAN_ERROR_BUSOFF
    with pytest.raises(DeviceError, match="is bus-off"):
        connect("pcan").send(FRAME)


@pytest.mark.parametrize("code", [basic.PCAN_ERROR_QXMTFULL, basic.PCAN_ERROR_ILLHW])
def test_pcans_other_refusals_are_waited_out_and_then_quoted(peak, connect, clock, code):
    link, peak.Write.return_value = connect("pcan"), code
    link.send(FRAME)
    clock.sleep(0.3)
    with pytest.raises(DeviceError, match=PCAN_TEXTS[code].decode()):
        link.pump()


def test_gs_usb_is_a_problem_and_has_no_fd(candlelight, connect):
    (problem,) = connect("gs_usb").describe().problems
    assert 'set interface = "socketcan"' in problem
    with pytest.raises(DeviceError, match="has no CAN FD"):
        connect("gs_usb", data_bitrate=5_000_000)


def test_a_usb_failure_is_not_taken_for_a_full_queue(candlelight, connect):
    candlelight.send.side_effect = UsbError(19, "No such device")
    with pytest.raises(DeviceError, match=r"cannot send.*No such device"):
        connect("gs_usb").send(FRAME)


def test_gs_usbs_echo_of_our_own_frame_is_not_taken_for_a_drives(candlelight, connect):
    link = connect("gs_usb")
    queue = link.listen([0x29])
    candlelight.waiting.extend([0, 0xFFFFFFFF])
    link.pump()
    assert [frame for _, frame in queue] == [FRAME]
