"""Find a model's local effects, and give its density as a function of them. Start with `effects`.

=============  ==================================================================================
`terms`        The model's log density on a tape, with a term for each row and each prior
`rowwise`      The evaluator that writes it, which keeps rows apart where PyMC would join them
`tape`         What each factor is computed from, and a replay in which only the effects move
`probe`        The same by trial, for an op whose insides cannot be seen
`levels`       Which variables are local, and the level of each element and each term
`conditional`  Those as `LocalEffects`
`confirm`      A check of the result against the model's own density
=============  ==================================================================================
"""
