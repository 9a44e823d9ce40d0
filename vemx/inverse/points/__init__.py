"""A few point sources of unknown number, place and strength."""
