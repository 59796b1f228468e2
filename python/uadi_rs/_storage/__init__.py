"""The stored forms of systems and results."""
