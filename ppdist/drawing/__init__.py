"""Pictures of tables and arrays, which a notebook, a command and the report share."""
