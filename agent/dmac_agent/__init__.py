"""One owner's private side; see `lifecycle`. With one period and plain generators, nothing here imports numpy."""
