"""What an owner has: its file, units, best responses and outputs. No noise and no socket."""
