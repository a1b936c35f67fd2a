"""Evaluate PyTensor graphs, to numbers or to affine forms, without compiling them.

Start with `evaluate`. Each module relies on a different part of PyTensor's or PyMC's internals, so
this is also where to look when a new release breaks something:

============  ==============================  =====================================================
Module        Job                             Relies on
============  ==============================  =====================================================
`nodes`       Name ops, and walk a graph      ``core_op``, ``scalar_op``, ``inner_outputs``, and
                                              PyMC's ``_default_transform``
`numeric`     Run one op on numbers           ``Op.perform``, ``nfunc_spec``, Blockwise's signature
`ops`         Run one op on forms             The ops' class names, options and order of inputs
`sparse_ops`  The same for sparse matrices    The same
`bounds`      The range of a variable         The class names of PyMC's transforms, and ``args_fn``
`smoothness`  Whether an op has a kink        How PyMC's kernels write a squared distance
`stable`      Keep the digits of a density    What PyTensor rewrites when it compiles
`evaluate`    The value of a whole graph      PyMC's ``support_point``, ``size_param``, AR's inputs
============  ==============================  =====================================================

An op that is new or renamed is taken to be neither linear nor smooth. That can make a model slower
to integrate, or too large, but it does not make its result wrong.
"""
