"""Making and changing a system: importers, examples, bounds, keys and cards."""
