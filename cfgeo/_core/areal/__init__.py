"""Responses that are totals or means over fine units: the pieces of each zone, their GLM, and downscaling."""
