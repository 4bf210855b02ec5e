"""A whole overlay of real processes on this machine, with traffic and a prediction to check."""
