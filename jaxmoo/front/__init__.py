"""What comes back: results, archives, storage, tables and plots."""
