"""Matrix elements in a box.

lellouch_luscher, production    0 → 2 and 1 → 2: the Lellouch-Lüscher factor, and elements from a source
two_to_two                      the master formula of 2 + J → 2, which both routes below share
loop_terms                      its G term
elements                        the route of the public functions, one call at a time
stages                          the route of a fit, which tabulates all that does not depend on the model
"""
