"""The coordinator. Its interface is the cacd-bootstrap command; nothing here is public."""
