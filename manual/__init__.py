"""What runs the manual's commands, and makes its outputs, pictures and reference. docs/contributing.md describes it."""
