"""Error estimates, and refinement where they are large."""
