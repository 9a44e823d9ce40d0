"""The stabilisation, which gives energy to the part of a function that its projection misses.

It is a term of a form like any other (`term`). Where the user writes none, `automatic` adds such
terms: `couplings` finds the fields that need one, and `factors` reads its size from the form.
"""
