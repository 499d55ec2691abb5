"""The statistics, on plain arrays. Coordinates are (east, north) in metres."""
