"""The control connection and what it brings: joining, views, revocations and demand reports."""
