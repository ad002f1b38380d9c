"""What an agent keeps in its folder: journal, results, an unfinished run's state, and the lock."""
