"""Quaternion feedback and wheel allocation."""
