"""Integrated LOO: a multilevel model's local effects are integrated out at each posterior draw.

This goes beyond Sivula, Magnusson and Vehtari (2022). docs/multilevel.md gives the method.

============  ===================================================================================
`parts`       Which rows each fold takes from each level
`frames`      Where each level's effects lie at each draw, and how widely
`rules`       The nodes and weights within such a frame
`sums`        Sums over the nodes that cannot overflow
`quadrature`  Each fold's likelihood at some draws, with the effects integrated out
`pilot`       A trial on a few draws, which chooses the factor and the rule, and gives the error
`influence`   What folds that share a level add to each other's terms
`engine`      All the draws, and PSIS on the result
============  ===================================================================================
"""
