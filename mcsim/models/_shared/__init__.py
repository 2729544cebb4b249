"""Helpers that the model families share."""
