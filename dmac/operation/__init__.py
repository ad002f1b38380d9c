"""Launching, checking and deploying a system. Nothing here parses an owner's private file."""
