"""What plays the totals rule: one agent's steps, and the three searches for the prices."""
