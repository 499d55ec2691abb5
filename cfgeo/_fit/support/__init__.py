"""What a model keeps of its fine units: their parts in the zones, and the pieces that those make."""
