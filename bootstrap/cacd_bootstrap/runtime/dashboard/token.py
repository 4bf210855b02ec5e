"""The dashboard's read-only token. The cacd command derives it too, so this imports little."""

import hmac

_PREFIX = "view-"  # by which the page tells it from an admin token, which it refuses to hold


def dashboard_token(admin_token: str) -> str:
    """One-way, so it gives no hint of the admin token, and it changes when that does."""
    return _PREFIX + hmac.digest(admin_token.encode(), b"cacd dashboard", "sha256")[:16].hex()
