"""Times as people hold them, to and from the plain numbers that the statistics work with."""
