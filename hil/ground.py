"""For a lab's own displays and analysis: the live stream, and recordings as arrays."""

from hil.telemetry.loading import load_recording
from hil.telemetry.sockets import Subscriber

__all__ = ["Subscriber", "load_recording"]
