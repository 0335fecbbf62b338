"""The task that sums one tile over its zones, and the table of totals."""
