"""Launches agents, starts a run and gathers logs. It opens no private file and imports nothing of the agent."""
