"""The expression graph of a model's rates, and what can be read from it. Nothing here knows any ecology."""
