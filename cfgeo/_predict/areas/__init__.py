"""Predictions of a model that was fitted with `support=`: for its zones, and for its fine units."""
