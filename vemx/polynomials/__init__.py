"""Polynomials, quadrature and small dense matrices on batches of cells, in any dimension.

The last axis of every array runs over the cells of a batch, which are called its lanes. So one
instruction serves several cells, and each formula is written once, as for a single cell.
"""
