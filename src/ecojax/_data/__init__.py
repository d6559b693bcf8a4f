"""Reading the tables that people have."""
