"""Linear functionals, which serve both as loads and as sensors."""
