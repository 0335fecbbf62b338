"""Numbers that mark missing values, declared or not."""
