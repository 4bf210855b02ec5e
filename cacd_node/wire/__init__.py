"""What crosses a connection: frames, packets and control messages."""
