"""cacd beside the alternatives: a sender, one relay and a receiver, each a process."""
