"""From a fitted state to rows, grids, tiles and zones."""
