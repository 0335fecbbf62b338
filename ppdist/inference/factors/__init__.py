"""The sampler of a factor model, which updates one factor at a time and then one outcome at a time."""
