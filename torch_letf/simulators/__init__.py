"""Programs that run one member at a time."""
