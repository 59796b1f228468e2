"""The step loop: options, shifts, stopping, diagnosis, and the record of a run."""
