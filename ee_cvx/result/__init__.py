"""Reports, which prove nothing."""
