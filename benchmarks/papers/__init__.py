"""The papers' studies, through the public interface."""
