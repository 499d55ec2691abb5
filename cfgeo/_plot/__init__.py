"""Draws a fitted state, a grid's values or a table. `cfgeo.plot` is its public face."""
