"""The filters, and the step that they share."""
