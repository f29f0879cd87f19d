"""What all filters share: innovations, stages and their updates, spread and bounds."""
