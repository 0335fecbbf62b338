"""The processes at new sites, by their exact formulas."""
