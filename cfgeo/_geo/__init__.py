"""Coordinate systems, sites, grids, masks and covariates."""
