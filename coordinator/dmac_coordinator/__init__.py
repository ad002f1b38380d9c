"""Launches agents, starts a run or calls each slot's roll, and gathers logs.

It opens no private file and imports nothing of the agent.
"""
