"""The survey's own estimates, effects, applicability, proposed plots and the report's verdict."""
