"""The asyncio shell around the core: sockets, one timer, saved state, Node and cacd-node."""
