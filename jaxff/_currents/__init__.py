"""2 + J → 2 in infinite volume: one-body currents, A, W_df and W.

    one_body, dirac, operator    w, the current's matrix element on one particle
    scattering                   M, and the legs that stand on either side of A + 𝒢
    triangle_term, schemes       A + Σ C f 𝒢, in the scheme of `named` structures or in that of `multipoles`
    on_shell                     W_df = M [A + Σ C f 𝒢] M
    pole_terms, full             W, which is W_df plus the terms in which the current strikes an outer leg

Here f is a form factor of one particle. C are the coefficients of its vertex, as a polynomial in the loop's momentum.
"""
