"""What plays any gossip rule: one agent's rounds, and how all come to stop together."""
