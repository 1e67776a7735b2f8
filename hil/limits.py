"""Bounds on what a file may ask for, well above real use."""

# Kernels are compiled with these sizes, so this file counts as a source for hil.jit's cache.
MAX_FILE_BYTES = 1 << 20
MAX_STEPS = 1000
MAX_CONES = 256
CONE_SLOTS = MAX_CONES + 1  # and the bench's tilt limit
MAX_FAULTS = 1000
MAX_DISPERSIONS = 256
MAX_CHECKS = 2000
MAX_DURATION_S = 7 * 24 * 3600.0
MAX_WHEELS = 8
MAX_TRACKERS = 4
MAX_BALANCE_MASSES = 32
MAX_LATENCY_S = 2.0
MAX_IMU_RATE_HZ = 2000.0
MAX_TRACKER_RATE_HZ = 400.0
MAX_MAGNITUDE = 1e12
MAX_WHOLE = 2**63 - 1
MAX_NESTING = 16
