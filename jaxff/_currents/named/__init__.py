"""The named Lorentz structures among S and P waves, such as "PP:M". Nothing outside this folder spells them out."""
