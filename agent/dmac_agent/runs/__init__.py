"""An agent's part in a run: where its rule, noise, links and files meet."""
