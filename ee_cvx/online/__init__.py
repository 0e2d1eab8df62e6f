"""Allocation with knowledge of the past alone: the simulator and its policies."""
