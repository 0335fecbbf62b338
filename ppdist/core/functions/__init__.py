"""Special functions, correlation functions and their polynomial approximations."""
