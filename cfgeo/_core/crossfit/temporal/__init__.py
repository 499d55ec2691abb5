"""Effects that change: a series in time for each knot of the field's lattices, and one for the trend."""
