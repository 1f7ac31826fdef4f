"""Currents, the amplitudes W and W_df, and finite-volume matrix elements."""
