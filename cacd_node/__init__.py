"""The cacd peer."""
