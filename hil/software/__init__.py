"""Hosts for a lab's own flight software."""
