"""What everyone may know: the network file, messages, keys and secure sockets."""
