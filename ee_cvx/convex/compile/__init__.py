"""To a scaled conic form."""
