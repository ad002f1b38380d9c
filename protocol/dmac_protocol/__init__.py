"""What every party shares: the network file, messages, keys, secure sockets, and the handling of files."""
