"""Knots on a ladder of square lattices: where they lie, and the passes between them and the rows."""
