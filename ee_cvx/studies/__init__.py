"""Monte-Carlo studies, and the figures of the paper."""
