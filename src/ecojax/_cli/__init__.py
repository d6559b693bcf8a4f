"""The `ecojax` command."""
