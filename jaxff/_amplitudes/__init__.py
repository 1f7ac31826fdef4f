"""Infinite volume: channels, waves, K and M, poles, currents, W and W_df, and form factors."""
