"""What two peers do end to end: sessions, channels, probes, requests and streams."""
