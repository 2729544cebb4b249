"""Measures, tables, plots and reports. Reads a cube and runs nothing."""
