"""Channels, waves, K and M, and their poles."""
