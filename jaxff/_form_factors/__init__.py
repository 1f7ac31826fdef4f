"""Form factors, radii and moments at a pole.

elements                     ⟨R|J|R⟩ = gᵀ (A + 𝒢) g, as a matrix over the projections of the pole's spin
capture                      the amplitude and the cross section for two particles to go into a bound state
at_pole                      its named form factors and radii
schemes, named, multipoles   how those are found in each scheme of A
dimensions                   the mass dimensions of all those
moments                      the way back: an A that gives a pole some stated moments
terms, held                  the terms of A that a form factor depends on, and those that an ansatz lacks
"""
