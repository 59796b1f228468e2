"""Figures, on Matplotlib. They are drawn from plain arrays."""
