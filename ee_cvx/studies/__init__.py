"""Monte-Carlo studies and the accuracy benchmark."""
