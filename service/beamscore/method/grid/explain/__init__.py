"""Explanations of a grid, weighed by their likelihood."""
