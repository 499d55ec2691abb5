"""The shape of the field: a direction, and regions where it is rougher. Both are read from the solved lanes."""
