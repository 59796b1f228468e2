"""The basis of a side, and the equations that follow it."""
