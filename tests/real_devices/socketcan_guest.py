"""Debian's kernel under QEMU, with no network device, running `socketcan_station`.

The guest has no disk. It sees this computer's /usr, Python and repository, read-only.
"""

import contextlib
import lzma
import os
import platform
import re
import shutil
import socket
import subprocess
import sys
from multiprocessing.connection import Connection
from pathlib import Path

ROOT = Path(__file__).parents[2]
TOOLS = {
    "qemu-system-x86_64": "qemu-system-x86",
    "cpio": "cpio",
    "ip": "iproute2",
    "tc": "iproute2",
    "busybox": "busybox-static",
}
MODULES = "virtio_pci virtio_console 9pnet_virtio 9p can_raw vcan vxcan slcan sch_tbf"
PATH = "/usr/sbin:/usr/bin:/sbin:/bin"
BOOT_S, CALL_S = 240, 60


class MissingToolError(Exception):
    pass


def _missing(what, package):
    return MissingToolError(f"{what} is missing; run `sudo apt-get install {package}`")


def _require_tools():
    if platform.machine() != "x86_64":
        raise MissingToolError("the guest runs this computer's Python, which must be for x86-64")
    for tool, package in TOOLS.items():
        if not shutil.which(tool, path=PATH):
            raise _missing(tool, package)
    libraries = subprocess.run(["ldd", shutil.which("busybox", path=PATH)], capture_output=True)
    if b"=>" in libraries.stdout:
        raise _missing("a static busybox", "busybox-static")


def _kernel():
    """An installed kernel that has CAN, which those for clouds do not, and its modules' folder."""
    for kernel in sorted(Path("/boot").glob("vmlinuz-*-amd64"), reverse=True):
        tree = Path("/lib/modules", kernel.name.removeprefix("vmlinuz-"))
        if os.access(kernel, os.R_OK) and any(tree.glob("kernel/drivers/net/can/vxcan.ko*")):
            return kernel, tree
    raise _missing("Debian's kernel", "linux-image-amd64")


def _modules(tree):
    """By name, each after those that it needs."""
    files = {p.name.partition(".")[0].replace("-", "_"): p for p in tree.rglob("*.ko*")}
    found = {}

    def add(name):
        if name in files and name not in found:  # the others are built in
            code = files[name].read_bytes()
            code = lzma.decompress(code) if files[name].suffix == ".xz" else code
            for needed in re.search(rb"\0depends=([^\0]*)", code)[1].decode().split(","):
                add(needed.replace("-", "_"))
            found[name] = code

    for name in MODULES.split():
        add(name)
    return found


def _shares():
    wanted = {Path(p) for p in ("/usr", ROOT, sys.prefix, sys.base_prefix)}
    wanted |= {path.resolve() for path in wanted}
    return sorted(path for path in wanted if not wanted & set(path.parents))


def _init(modules):
    mount = "/busybox mount -t 9p -o ro,trans=virtio,cache=loose,msize=512000"
    return [
        "#!/busybox sh",
        "/busybox mkdir -p /dev /proc /sys /tmp",
        "/busybox mount -t devtmpfs dev /dev",
        "/busybox mkdir /dev/pts",
        "/busybox mount -t devpts pts /dev/pts",
        "/busybox mount -t proc proc /proc",
        "/busybox mount -t sysfs sys /sys",
        *(f"/busybox insmod /{name}.ko" for name in modules),
        *(f"/busybox mkdir -p '{p}'; {mount} share{i} '{p}'" for i, p in enumerate(_shares())),
        *(f"/busybox ln -s usr/{name} /{name}" for name in ("bin", "sbin", "lib", "lib64")),
        f"export PATH={PATH} OPENBLAS_NUM_THREADS=1 LD_LIBRARY_PATH='{sys.base_prefix}/lib'",
        f"cd '{ROOT}'",
        f"'{sys.executable}' -m tests.real_devices.socketcan_station /dev/vport*",
        "/busybox poweroff -f",
    ]


def _build(folder):
    """Returns the kernel and its initramfs."""
    _require_tools()
    (kernel, tree), image = _kernel(), folder / "image"
    image.mkdir()
    shutil.copy(shutil.which("busybox", path=PATH), image)
    modules = _modules(tree)
    for name, code in modules.items():
        (image / f"{name}.ko").write_bytes(code)
    (image / "init").write_text("\n".join(_init(modules)) + "\n")
    (image / "init").chmod(0o755)
    names = "\n".join(os.listdir(image)).encode()
    pack = ["cpio", "--quiet", "-o", "-H", "newc", "-O", folder / "initramfs"]
    subprocess.run(pack, input=names, cwd=image, check=True)
    return kernel, folder / "initramfs"


class Guest:
    """Each method of the station in the guest is a method of this."""

    def __init__(self, connection, console):
        self._connection, self._console = connection, console

    def answer(self, patience_s):
        with contextlib.suppress(EOFError, OSError):
            if self._connection.poll(patience_s):
                return self._connection.recv()
        self._connection.close()  # a late answer must not pass for the next call's
        raise RuntimeError(f"the guest does not answer:\n{self._console.read_text()[-3000:]}")

    def __getattr__(self, method):
        def call(*arguments):
            self._connection.send((method, arguments))
            if isinstance(result := self.answer(CALL_S), Exception):
                raise result
            return result

        return call


@contextlib.contextmanager
def booted(folder):
    """Raises MissingToolError."""
    kernel, initramfs = _build(folder)
    ours, theirs = socket.socketpair()
    command = [
        shutil.which("qemu-system-x86_64", path=PATH),
        *("-nodefaults", "-nic", "none", "-display", "none", "-no-reboot"),
        *("-accel", "tcg", "-cpu", "Nehalem", "-m", "1024", "-serial", "stdio"),
        *("-kernel", kernel, "-initrd", initramfs),
        *("-append", "console=ttyS0 quiet panic=-1 mitigations=off no_timer_check"),
        *("-chardev", f"socket,id=station,fd={theirs.fileno()}"),
        *("-device", "virtio-serial-pci", "-device", "virtserialport,chardev=station"),
    ]
    for index, path in enumerate(_shares()):
        share = f"local,path={path},mount_tag=share{index}"
        command += ["-virtfs", f"{share},security_model=none,readonly=on,multidevs=remap"]
    with theirs, (folder / "console").open("wb") as console:
        qemu = subprocess.Popen(
            command,
            stdin=subprocess.DEVNULL,
            stdout=console,
            stderr=console,
            pass_fds=[theirs.fileno()],
        )
    try:
        with Connection(ours.detach()) as connection:
            guest = Guest(connection, folder / "console")
            guest.answer(BOOT_S)
            yield guest
    finally:
        qemu.kill()
        qemu.wait()
