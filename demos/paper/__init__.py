"""The numerical experiments of the paper on which vemx is built. Run them with ./run paper."""
