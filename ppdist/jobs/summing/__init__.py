"""The plan of totals, the task that sums one tile over its zones, and the table that reports them."""
