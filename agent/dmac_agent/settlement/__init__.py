"""One member's part in settling metered energy, over masked totals."""
