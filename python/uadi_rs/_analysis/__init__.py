"""What a control engineer asks of a model: norms, responses and further Riccati equations."""
