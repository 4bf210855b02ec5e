"""Measurements, each run alone as `python -m benchmarks.NAME`. They use loopback only."""
