"""Sweeps over many models at once, on any number of cores, devices and machines."""
