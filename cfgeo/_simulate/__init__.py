"""Simulated data with a known truth. `cfgeo.simulate` is its public face."""
