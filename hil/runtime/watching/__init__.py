"""Runs in which a flight computer drives the devices, and the harness only watches and judges."""
