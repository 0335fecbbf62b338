"""The papers' studies, through the public interface. docs/papers.md has their figures beside ours."""
