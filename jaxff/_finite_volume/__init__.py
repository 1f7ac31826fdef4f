"""The box and its geometric functions: zeta functions, F and G."""
