"""Solving a conic form."""
