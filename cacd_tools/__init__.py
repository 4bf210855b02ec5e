"""The cacd command. Nothing here is public."""
