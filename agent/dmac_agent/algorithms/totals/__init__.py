"""The rule under which masked sums go up a tree, and its three searches for the prices."""
