"""What helps before a fit: the signs and phases of states, phase shifts, and synthetic data."""
