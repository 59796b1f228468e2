"""The seam: every kind of system becomes a stable, regular pencil with working ports."""
