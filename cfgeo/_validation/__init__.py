"""Refits a fitted state fold by fold, and scores it. `cfgeo.validation` is its public face."""
