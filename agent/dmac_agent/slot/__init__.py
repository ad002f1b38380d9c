"""An agent's part in one slot, as a state machine with no socket, clock or file. docs/slot.md is its theory."""
