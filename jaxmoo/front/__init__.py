"""What comes back: results, archives, storage, indicators and plots."""
