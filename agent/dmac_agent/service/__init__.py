"""One owner's part in the service: a plan for every slot, agreed with whoever is present."""
