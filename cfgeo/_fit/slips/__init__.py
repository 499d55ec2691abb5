"""Ordinary slips in a table or a formula, which would give a wrong map without a word. Each draws a warning."""
