"""Where new plots would most reduce the uncertainty of a map or of its totals."""
