"""What python-can's interfaces for vendors' adapters get wrong without saying so."""

from __future__ import annotations

from hil.config.bench import CanSpec
from hil.errors import DeviceError

from .socketcan_setup import same_bitrate

_USE_SOCKETCAN = 'on Linux, set interface = "socketcan", which drives the same adapters'
_PCAN_PARTS = "brp", "tseg1", "tseg2", "sjw"
_PCAN_TIMING = [f"{phase}_{part}" for phase in ("nom", "data") for part in _PCAN_PARTS]


def require_supported(spec: CanSpec, name: str) -> None:
    """Raises DeviceError where the adapter would not run as the bench says."""
    why = ""
    if spec.interface == "gs_usb" and spec.data_bitrate:
        why = f"python-can's gs_usb has no CAN FD; {_USE_SOCKETCAN}"
    elif spec.interface == "pcan":
        why = _pcan_fd(spec, spec.data_bitrate) if spec.data_bitrate else _pcan_classic(spec)
    if why:
        raise DeviceError(f"cannot open {name}: {why}")


def _pcan_classic(spec: CanSpec) -> str:
    from can.interfaces.pcan.basic import PCAN_BITRATES

    if spec.bitrate in PCAN_BITRATES or spec.options.get("fd"):
        return ""
    known = ", ".join(map(str, sorted(PCAN_BITRATES)))
    return f"python-can would use 500000 bit/s in place of {spec.bitrate}; it knows only {known}"


def _pcan_fd(spec: CanSpec, data_bitrate: int) -> str:
    """For CAN FD it ignores both bitrates, and takes the controller's timing from the options."""
    options = spec.options
    clock, unit_hz = ("f_clock", 1) if "f_clock" in options else ("f_clock_mhz", 1_000_000)
    keys = [clock, *_PCAN_TIMING]
    if missing := [key for key in keys if not str(options.get(key)).isdecimal()]:
        return (
            "for CAN FD, python-can's pcan needs the bit timing; give whole numbers for "
            f"{', '.join(missing)} in the link's options, or {_USE_SOCKETCAN}"
        )
    timing = {key: int(options[key]) for key in keys}
    for phase, wanted in (("nom", spec.bitrate), ("data", data_bitrate)):
        quanta = 1 + timing[f"{phase}_tseg1"] + timing[f"{phase}_tseg2"]
        cycles = timing[f"{phase}_brp"] * quanta
        real = timing[clock] * unit_hz / cycles if cycles else 0.0
        used = phase == "nom" or data_bitrate != spec.bitrate
        if used and not same_bitrate(real, wanted):
            return f"its {phase}_ options give {real:.0f} bit/s, but the bench says {wanted}"
    return ""


def problems(spec: CanSpec) -> tuple[str, ...]:
    if spec.interface != "gs_usb":
        return ()
    return (
        "python-can's gs_usb waits 1 ms in every tick, holds up the loop while the bus is jammed, "
        f"and takes an unplugged adapter for a quiet bus; {_USE_SOCKETCAN}",
    )


def echoes(spec: CanSpec) -> bool:
    """Whether it hands back each frame that it has sent."""
    return spec.interface == "gs_usb"


def says_bus_off(error: Exception) -> bool:
    """pcan raises it with no code, and asks its library for the text in English."""
    return "bus-off" in str(error).lower()
