"""One program for each contender. Its first argument is its role."""
