"""The client API, and the local socket that offers it to other processes."""
