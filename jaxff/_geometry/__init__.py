"""Kinematics, harmonics, tensors, quadrature and the cubic group."""
