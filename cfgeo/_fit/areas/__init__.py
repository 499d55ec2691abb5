"""A fit with `support=`: read the fine units, choose the zones that can be used, and run the engine."""
