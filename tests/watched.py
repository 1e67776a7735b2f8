"""The emulator in a thread, so that a test sees the devices' end of a real-time run."""

import gc
import threading
import time

from hil.bundled.drivers.emulator.server import Emulator


class EmulatorThread(threading.Thread):
    def __init__(self, setup):
        super().__init__()
        self.emulator = Emulator(setup.bench, setup.scenario, time.monotonic)
        self._finished = False

    def __enter__(self):
        gc.freeze()  # a full collection of pytest's heap would silence every device at once
        self.start()
        return self

    def __exit__(self, *_):
        self._finished = True
        self.join()
        gc.unfreeze()

    def step(self):
        self.emulator.step()

    def run(self):
        while not self._finished:
            self.step()
            self.emulator.wait(0.002)
        self.emulator.close()
