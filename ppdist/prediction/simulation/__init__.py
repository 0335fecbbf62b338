"""Joint draws over all pixels, by pathwise conditioning, as totals need them."""
