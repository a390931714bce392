"""The filters, and the pieces from which they are made."""
