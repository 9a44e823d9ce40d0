"""Recovering a source from sensor readings."""
