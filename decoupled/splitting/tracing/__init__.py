"""Cutting any model that `torch.export` can trace into blocks.

habits    run the model, to find the modules whose Python a trace would lose
layers    find the repeated layers, which need no trace
opaque    keep all those out of the trace, to be called as they are
export    trace the rest into a flat `program` of operations, for one mode and range of shapes
branches  join the traces of the paths that `chance` may take into one program
cuts      where a program can be cut, and what crosses each cut or follows from `recipes`
blocks    the pieces, as modules
split     all of these in turn, and a `check` of the pieces against the model
probe     the real runs that those steps need
"""
