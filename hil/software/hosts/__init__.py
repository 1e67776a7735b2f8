"""What runs a lab's class, library or FMU, in a process of its own.

That process starts for every run, so nothing here imports NumPy or Numba for itself.
"""
