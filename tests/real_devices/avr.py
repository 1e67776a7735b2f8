"""Building the bundled sketch as the Arduino tools do, and running it behind its bootloader."""

import math
import os
import shutil
import subprocess
from pathlib import Path
from typing import NamedTuple

import pytest

from tests.drivers.openlink.compiled import FIRMWARE

ARDUINO = Path("/usr/share/arduino/hardware/arduino/avr")
SIMAVR = Path("/usr/include/simavr")
_PACKAGES = {
    "gcc": "gcc",
    "gcc-avr": "avr-g++",
    "avr-libc": Path("/usr/lib/avr/include/avr/io.h"),
    "arduino-core-avr": ARDUINO / "boards.txt",
    "libsimavr-dev": SIMAVR / "sim_avr.h",
    "libelf-dev": Path("/usr/include/libelf.h"),
}
# The clock's start-up time with these boards' fuses, which simavr leaves out.
_HELD_IN_RESET_US = 65_000
# The sketch's motor and encoder, on the wheel of the bench `single-axis`.
_SUPPLY_V, _WINDING_OHM, _MOTOR_NM_A, _INERTIA_KG_M2, _EDGES = 12.0, 4.0, 0.025, 2.5e-4, 64


class Model(NamedTuple):
    """Pins and the PWM's switch are a register's address and a bit."""

    chip: str
    variant: str
    bootloader: str
    boot_address: int
    encoder: tuple[str, int]
    enable: tuple[int, int]
    reverse: tuple[int, int]
    pwm_pin: tuple[int, int]
    pwm_on: tuple[int, int]
    pwm_level: int


MODELS = {
    "uno": Model(
        "atmega328p",
        "standard",
        "optiboot/optiboot.c",
        0x7C00,
        encoder=("D", 2),
        enable=(0x2B, 7),
        reverse=(0x25, 0),
        pwm_pin=(0x25, 1),
        pwm_on=(0x80, 7),
        pwm_level=0x88,
    ),
    "mega": Model(
        "atmega2560",
        "mega",
        "stk500v2/stk500boot_v2_mega2560.hex",
        0x3E000,
        encoder=("E", 4),
        enable=(0x102, 4),
        reverse=(0x102, 5),
        pwm_pin=(0x102, 6),
        pwm_on=(0xB0, 5),
        pwm_level=0xB4,
    ),
}


def require_tools():
    missing = [
        package
        for package, sign in _PACKAGES.items()
        if not (sign.exists() if isinstance(sign, Path) else shutil.which(sign))
    ]
    if missing:
        give_up = pytest.fail if os.environ.get("HIL_REQUIRE_DEVICES") == "1" else pytest.skip
        give_up(f"the sketch is not run as firmware; run `apt install {' '.join(missing)}`")


def _run(folder, *command):
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def build_simulator(folder):
    source = Path(__file__).with_name("avr_board.c")
    flags = "-O2", "-Wall", "-Wextra", "-Werror", "-isystem", SIMAVR
    _run(folder, "gcc", *flags, "-o", "board", source, "-lsimavr", "-lelf", "-lm")
    return folder / "board"


def _build_bootloader(folder, model):
    """Debian's image of Optiboot runs past the end of the flash, so it is built with more room."""
    source = ARDUINO / "bootloaders" / model.bootloader
    if source.suffix == ".hex":
        _run(folder, "avr-objcopy", "-I", "ihex", "-O", "binary", source, "boot")
        return
    flags = ["-Os", f"-mmcu={model.chip}", "-DF_CPU=16000000L", "-nostartfiles", "-nostdlib"]
    flags += ["-DLED_START_FLASHES=3", "-DBAUD_RATE=115200"]
    flags += [f"-Wl,--section-start=.text={model.boot_address:#x}"]
    _run(folder, "avr-gcc", *flags, "-o", "boot.elf", source)
    _run(folder, "avr-objcopy", "-O", "binary", "-j", ".text", "boot.elf", "boot")


def build_flash(folder, model):
    """The sketch and the bootloader in one image. The flags are those of platform.txt."""
    core = ARDUINO / "cores/arduino"
    common = ["-Os", f"-mmcu={model.chip}", "-DF_CPU=16000000L", "-DARDUINO=10819", "-flto"]
    common += ["-ffunction-sections", "-fdata-sections", f"-I{FIRMWARE}"]
    common += [f"-I{core}", f"-I{ARDUINO / 'variants' / model.variant}"]
    c = ["avr-gcc", "-c", *common, "-std=gnu11"]
    cpp = ["avr-g++", "-c", *common, "-std=gnu++11", "-fno-exceptions", "-fno-threadsafe-statics"]
    strict = "-Wall", "-Wextra", "-Werror"
    used_c = "wiring", "wiring_digital", "wiring_analog", "WInterrupts", "hooks"
    used_cpp = "main", "HardwareSerial", "HardwareSerial0", "Print", "abi"
    _run(folder, *c, *(core / f"{name}.c" for name in used_c))
    _run(folder, *cpp, "-fpermissive", *(core / f"{name}.cpp" for name in used_cpp))
    _run(folder, *c, *strict, FIRMWARE / "openlink.c")
    _run(folder, *cpp, *strict, "-x", "c++", FIRMWARE / "openlink_example.ino")
    _run(folder, "avr-gcc", *common, "-Wl,--gc-sections", "-o", "elf", *folder.glob("*.o"), "-lm")
    _run(folder, "avr-objcopy", "-O", "binary", "-R", ".eeprom", "elf", "sketch")
    _build_bootloader(folder, model)
    sketch = (folder / "sketch").read_bytes().ljust(model.boot_address, b"\xff")
    (folder / "flash").write_bytes(sketch + (folder / "boot").read_bytes())
    return folder / "flash"


class Arduino:
    """With a motor and a wheel that has no friction. It starts as after a reset."""

    def __init__(self, stack, simulator, flash, model):
        self._model, self.speed_rad_s, self.torque_nm = model, 0.0, 0.0
        command = [simulator, model.chip, flash, model.boot_address, *model.encoder]
        pipe = subprocess.PIPE
        self._process = stack.enter_context(
            subprocess.Popen(list(map(str, command)), stdin=pipe, stdout=pipe, text=True)
        )
        self.reset()

    def reset(self):
        print("reset", file=self._process.stdin, flush=True)
        self._held_us = _HELD_IN_RESET_US
        self._exchange(0, b"")

    def _exchange(self, duration_us, data):
        edges_per_s = self.speed_rad_s * _EDGES / math.tau
        print(duration_us, edges_per_s, f"x{data.hex()}", file=self._process.stdin, flush=True)
        answer = self._process.stdout.readline()
        assert answer, "the firmware has crashed"
        self._registers, sent = (bytes.fromhex(word[1:]) for word in answer.split())
        return sent

    def _is_set(self, place):
        return bool(self._registers[place[0]] >> place[1] & 1)

    @property
    def enabled(self):
        return self._is_set(self._model.enable)

    def _volts(self):
        model = self._model
        level = self._registers[model.pwm_level] / 255
        duty = level if self._is_set(model.pwm_on) else self._is_set(model.pwm_pin)
        return _SUPPLY_V * duty * (-1 if self._is_set(model.reverse) else 1)

    def run(self, duration_us, data=b""):
        """Returns the bytes that it sent."""
        if self._held_us > 0:
            self._held_us -= duration_us
            return b""
        amps = (self._volts() - _MOTOR_NM_A * self.speed_rad_s) / _WINDING_OHM
        self.torque_nm = _MOTOR_NM_A * amps if self.enabled else 0.0
        sent = self._exchange(duration_us, data)
        self.speed_rad_s += self.torque_nm / _INERTIA_KG_M2 * duration_us / 1e6
        return sent
