"""Checks of a host and a rig, made before any scenario is run."""
