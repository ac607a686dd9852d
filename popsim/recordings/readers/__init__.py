"""One small reader for each format or layout. `popsim.recordings.read` chooses among them."""
