"""A likelihood that is learned row by row: q(row | parameters, position, earlier rows).

Arrays here have their channels first, as (channels, data sets, rows), which XLA vectorises best.
"""
