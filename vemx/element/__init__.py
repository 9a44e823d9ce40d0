"""Virtual elements on batches of polygons, in plain arrays.

The last axis of every array runs over the cells of a batch (its lanes), so that one
instruction serves several cells and each formula is written once, as for a single cell.
"""
