"""The asyncio shell around the core: server, admin API, planner process and cacd-bootstrap."""
