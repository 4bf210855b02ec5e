"""The experiments of "Towards Communication-Aware Robust Topologies", done again."""
