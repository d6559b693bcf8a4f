"""Newton's method, continuation and multilinear forms. Nothing here knows any ecology."""
