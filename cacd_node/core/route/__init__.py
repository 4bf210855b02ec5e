"""Moving packets between peers: forwarding, bounces and the directory."""
