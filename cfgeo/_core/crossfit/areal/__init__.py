"""The default method on zones: its terms act on the fine units, and the solver sees their means by zone."""
