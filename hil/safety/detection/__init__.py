"""The fault monitor. Its kernels say what is wrong now; the flight latches that and acts."""
