"""Reading tables of observations."""
