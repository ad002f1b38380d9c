"""What tests and the commands in scripts/ share: made-up communities, real processes, faults and whole scenarios."""
