"""Guidance methods behind one interface."""
