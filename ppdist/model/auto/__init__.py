"""The models among which `auto` chooses, and the order in which they count as simpler."""
