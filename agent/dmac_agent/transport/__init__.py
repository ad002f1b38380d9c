"""Reliable links to the neighbours, and the line to the coordinator. It meets no cost and no noise."""
