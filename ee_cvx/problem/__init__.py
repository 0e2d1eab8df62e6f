"""The problem, and everything that judges an answer to it. Nothing here solves it."""
