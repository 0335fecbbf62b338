"""The plan of a map, and the task that maps one tile."""
