"""Admission, membership and epochs, with no I/O. Start reading at coordinator.py."""
