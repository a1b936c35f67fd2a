"""Find a model's local effects, and give its density as a function of them.

=========  ======================================================================================
`terms`    The model's log density on a tape, with a term for each row and each prior
`rowwise`  The evaluator that writes it, which keeps the rows apart where PyMC would join them
`tape`     Which factors each factor is computed from, and a replay in which only the effects move
`levels`   Which variables are local, and the level of each element and each term
`effects`  Those as `LocalEffects`
`confirm`  A check of the result against the model's own density
=========  ======================================================================================
"""
