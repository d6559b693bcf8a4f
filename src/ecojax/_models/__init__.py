"""The model base class, equation text and model files."""
