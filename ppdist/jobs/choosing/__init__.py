"""The search by which `auto` chooses a model: its folds, its trials, and how their scores decide."""
