"""The update rules, their public parameters, and when they stop. No socket, clock or file."""
