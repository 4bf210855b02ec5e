"""The peer as state machines with no I/O. Start reading at peer.py."""
