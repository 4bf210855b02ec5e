"""Demand as people have it in files."""
