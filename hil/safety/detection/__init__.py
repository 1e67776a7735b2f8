"""The fault monitor. Its kernels say what is wrong now; the executive latches that and acts."""
