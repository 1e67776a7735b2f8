"""Koenig's steering round an exclusion zone while tracking."""
