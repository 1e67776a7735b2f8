"""The public home of `Table`, the base of a driver's options."""

from hil.schema import Table

__all__ = ["Table"]
