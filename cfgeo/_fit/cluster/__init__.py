"""A fit on Dask: from the partitions of a frame to blocks on the workers, and from those to a fitted state."""
