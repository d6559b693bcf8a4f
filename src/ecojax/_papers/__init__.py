"""The four papers, recomputed with the public interface alone."""
