"""2 + J → 2 in infinite volume: one-body currents, A, W_df and W."""
