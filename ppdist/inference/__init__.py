"""The marginal posterior, and samplers for it as pure steps."""
