"""Covariates from rasters, vector layers and constants, for the rows of a table or the cells of a grid."""
