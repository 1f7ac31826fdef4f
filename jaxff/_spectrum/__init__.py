"""The quantization condition, its levels and their residues."""
