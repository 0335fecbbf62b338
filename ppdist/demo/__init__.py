"""A whole job on a simulated landscape, with nothing to download."""
