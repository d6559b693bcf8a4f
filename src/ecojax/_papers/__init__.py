"""The four papers, recomputed through the public interface."""
