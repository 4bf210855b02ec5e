"""The calls that users make, the same in their own process and through a daemon."""
