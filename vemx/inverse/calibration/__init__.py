"""Fitting the Constants and Functions of a problem to readings."""
