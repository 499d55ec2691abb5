"""Sixteen right-hand sides at once, in the lanes of a vector register."""
