"""The units of files and messages, in SI."""

import math

RPM = math.tau / 60  # in rad/s
ARCSEC = math.radians(1 / 3600)
