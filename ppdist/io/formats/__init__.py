"""The files that tables come in, and the ways in which people write what is in them."""
