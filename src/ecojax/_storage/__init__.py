"""Opening what was saved as JSON. Every version of each format stays readable."""
