"""Classical separators to compare against."""
