"""The stores that hold fits and maps."""
