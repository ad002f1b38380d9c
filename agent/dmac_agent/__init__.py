"""One owner's private side. With one period and plain generators, nothing here imports numpy."""
