"""What everything else builds on: arrays, batches, options, linear algebra and torch's modes."""
