"""What the bases give besides solutions: reduced models, filters and matrix functions."""
