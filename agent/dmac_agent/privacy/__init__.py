"""The noise, the masks, what they buy, and the ledger of what was spent."""
