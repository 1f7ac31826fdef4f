"""0 → 2 and 1 → 2 in infinite volume: the amplitude h = M q*^(−l) a, with a real and smooth source a."""
