"""The conditional distribution of the processes at new sites, given each posterior draw."""
