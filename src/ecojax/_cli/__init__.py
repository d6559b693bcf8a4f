"""The ecojax command."""
