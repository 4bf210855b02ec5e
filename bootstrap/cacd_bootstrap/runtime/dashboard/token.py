"""The dashboard's read-only token. The cacd command derives it too, so this imports little."""

import hmac

_PREFIX = "view-"  # the page refuses tokens without this, so it never holds an admin token


def dashboard_token(admin_token: str) -> str:
    """The hash gives no hint of the admin token, and changes when that does."""
    return _PREFIX + hmac.digest(admin_token.encode(), b"cacd dashboard", "sha256")[:16].hex()
