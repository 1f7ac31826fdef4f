"""Amplitudes, the quantization condition, its levels and their residues."""
